"""A scikit-learn outlier detector. Its `model_` is the Model that a pipeline deploys."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from beam_meb.geometry.arrays import Floats, Ints
from beam_meb.memory import fit
from beam_meb.records.features import Features
from beam_meb.records.model import Model

__all__ = ["MEBDetector"]


class MEBDetector(OutlierMixin, BaseEstimator):
    """The minimum enclosing ball with outliers, in scikit-learn's conventions: 1 is an inlier, -1 an outlier.

    The parameters are the settings in docs/settings.md. `scale` is by default on for a data frame. `gamma`
    may be "auto", but its default is a share, because scikit-learn's checks want outliers in clean data.

    Attributes:
        model_: The fitted `beam_meb.Model`. After a fit on a data frame, it knows the columns' names.
        offset_: -1, the `score_samples` of a row on the edge.
    """

    def __init__(
        self,
        gamma: Any = 0.1,
        *,
        classes: Any = 1,
        metric: str = "euclidean",
        shape: str = "auto",
        scale: bool | None = None,
        pca: float | None = None,
        search: Any = "pruned",
        seed: int = 0,
    ) -> None:
        self.gamma = gamma
        self.classes = classes
        self.metric = metric
        self.shape = shape
        self.scale = scale
        self.pca = pca
        self.search = search
        self.seed = seed

    def fit(self, X: Any, y: Any = None) -> Self:
        vectors = validate_data(self, X, accept_sparse="csr")
        names = tuple(getattr(self, "feature_names_in_", ()))
        settings = {**self.get_params(), "scale": bool(names) if self.scale is None else self.scale}
        fitted = fit(vectors, **settings).fitted
        self.model_ = Model(fitted, Features(names, vector=False) if names else None)
        self.offset_ = -1.0
        return self

    def score_samples(self, X: Any) -> Floats:
        """The model's score negated, since scikit-learn has lower for more abnormal."""
        check_is_fitted(self)
        return -self.model_.score(validate_data(self, X, accept_sparse="csr", reset=False))

    def decision_function(self, X: Any) -> Floats:
        """Negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        return np.where(self.decision_function(X) < 0, -1, 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
