"""The transforms as Beam YAML wants them. beam_meb/integrations/provider.yaml lists them."""

from typing import Any

import apache_beam as beam

from beam_meb.errors import InputError
from beam_meb.records.reserved import ERROR
from beam_meb.settings import Settings
from beam_meb.transforms.filter import FilterOutliers
from beam_meb.transforms.fit import FitModel
from beam_meb.transforms.schemas import row_type, schema_fields, without_tags
from beam_meb.transforms.tag import TagOutliers

__all__ = ["filter_outliers", "fit_model", "tag_outliers"]

_OUTPUTS = ("inliers", "outliers")


def filter_outliers(keep: str | None = None, error_handling: Any = None, **settings: Any) -> beam.PTransform:
    """Fit a model to the rows, and sort them into the outputs `inliers` and `outliers`.

    Args:
        keep: "inliers" or "outliers", to have that output alone, as a chain needs.
        error_handling: Names the output for invalid rows. Without it, an invalid row fails the job.
    """
    return _Sorted(FilterOutliers(**_choices(settings)), keep, error_handling)


def tag_outliers(
    model: str,
    features: Any = None,
    refresh: float | None = None,
    keep: str | None = None,
    error_handling: Any = None,
) -> beam.PTransform:
    """Sort the rows with a saved model. `keep` and `error_handling` are as for filter_outliers."""
    return _Sorted(TagOutliers(model, features, refresh=refresh), keep, error_handling)


def fit_model(model: str, **settings: Any) -> beam.PTransform:
    """Fit a model to the valid rows and save it at the path `model`. The output is one row that names it."""
    saved = row_type({"path": str, "gamma": float})
    return FitModel(**_choices(settings)) | beam.Map(_save, model).with_output_types(saved)


def _choices(flat: dict[str, Any]) -> dict[str, Any]:
    return vars(Settings.from_flat(**flat))


def _save(model: Any, path: str) -> beam.Row:
    model.save(path)
    return beam.Row(path=path, gamma=model.gamma)


class _Sorted(beam.PTransform):
    def __init__(self, transform: beam.PTransform, keep: str | None, error_handling: Any) -> None:
        super().__init__()
        if keep not in (None, *_OUTPUTS):
            raise InputError(f'keep must be "inliers" or "outliers", not {keep!r}.')
        self._errors = error_handling.get("output") if isinstance(error_handling, dict) else None
        if error_handling is not None and (not isinstance(self._errors, str) or self._errors in _OUTPUTS):
            raise InputError("error_handling must name an output of its own, as in {output: errors}.")
        self._transform, self._keep = transform, keep

    def expand(self, rows: beam.PCollection) -> Any:
        result = rows | self._transform
        # Beam YAML takes the output "good" for the main one, where a transform has an error output too.
        outputs = {"good": result[self._keep]} if self._keep else {name: result[name] for name in _OUTPUTS}
        if self._errors is None:
            result.invalid | "Refuse invalid rows" >> beam.Map(_refuse)
            return outputs.get("good", outputs)
        own = without_tags(schema_fields(rows))
        error = row_type({"element": row_type(own) if own else Any, "msg": str, "stack": str})
        outputs[self._errors] = result.invalid | "Errors" >> beam.Map(_as_error).with_output_types(error)
        return outputs


def _as_error(row: Any) -> Any:
    return beam.Row(element=beam.Row(**without_tags(row._asdict())), msg=getattr(row, ERROR), stack="")


def _refuse(row: Any) -> None:
    raise InputError(f"a row is invalid: {getattr(row, ERROR)}. Add error_handling to set such rows aside.")
