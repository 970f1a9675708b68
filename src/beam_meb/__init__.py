"""Take the outliers out of large, high-dimensional data sets, with Apache Beam or in memory.

These names are the whole public surface. Each is imported on first use, so `fit` and `Model` cost no Beam.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_meb.errors import InputError
    from beam_meb.geometry.estimate import GammaEstimate
    from beam_meb.memory import fit
    from beam_meb.records.model import Model
    from beam_meb.settings import FullSearch, PrunedSearch
    from beam_meb.transforms.estimate import EstimateGamma
    from beam_meb.transforms.filter import FilterOutliers
    from beam_meb.transforms.fit import FitModel
    from beam_meb.transforms.tag import TagOutliers

_HOMES = {
    "EstimateGamma": "transforms.estimate",
    "FilterOutliers": "transforms.filter",
    "FitModel": "transforms.fit",
    "FullSearch": "settings",
    "GammaEstimate": "geometry.estimate",
    "InputError": "errors",
    "Model": "records.model",
    "PrunedSearch": "settings",
    "TagOutliers": "transforms.tag",
    "fit": "memory",
}

__all__ = [
    "EstimateGamma",
    "FilterOutliers",
    "FitModel",
    "FullSearch",
    "GammaEstimate",
    "InputError",
    "Model",
    "PrunedSearch",
    "TagOutliers",
    "fit",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
