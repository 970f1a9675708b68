"""The single-machine detectors that we compare with, and the measures by which all are judged."""

import hashlib
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.covariance import MinCovDet
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import normalize, scale
from sklearn.svm import OneClassSVM

from benchmarks.suites import CACHE, Instance

Detector = Callable[[np.ndarray], np.ndarray]  # rows to scores; higher is more outlying

MCD_DIMENSIONS = 64  # MCD needs many more rows than dimensions, so wider data goes through PCA first


class Result(NamedTuple):
    f1: float  # of the inliers, as in the paper
    precision: float  # of the outliers
    auc: float
    seconds: float


def _isolation_forest(rows: np.ndarray) -> np.ndarray:
    return -IsolationForest(random_state=0).fit(rows).score_samples(rows)


def _one_class_svm(rows: np.ndarray) -> np.ndarray:
    return -OneClassSVM().fit(rows).score_samples(rows)


def _neighbour(k: int) -> Detector:
    return lambda rows: NearestNeighbors(n_neighbors=min(k, len(rows) - 1)).fit(rows).kneighbors()[0][:, -1]


def _local_outlier_factor(rows: np.ndarray) -> np.ndarray:
    return -LocalOutlierFactor().fit(rows).negative_outlier_factor_


def _ecod(rows: np.ndarray) -> np.ndarray:
    from pyod.models.ecod import ECOD

    return ECOD().fit(rows).decision_scores_


def _minimum_covariance_determinant(rows: np.ndarray) -> np.ndarray:
    limit = min(MCD_DIMENSIONS, len(rows) // 4)
    if rows.shape[1] > limit:
        rows = PCA(limit, random_state=0).fit_transform(rows)
    return MinCovDet(random_state=0).fit(rows).mahalanobis(rows)


PEERS: dict[str, Detector] = {
    "IForest": _isolation_forest,
    "OCSVM": _one_class_svm,
    "kNN-5": _neighbour(5),
    "kNN-50": _neighbour(50),
    "LOF": _local_outlier_factor,
    "ECOD": _ecod,
    "MCD": _minimum_covariance_determinant,
}


def prepared(instance: Instance) -> np.ndarray:
    """The rows as a peer's user would pass them: unit length for cosine, standardised for a table."""
    rows = instance.rows.astype(np.float64)
    if instance.settings.get("scale"):
        rows = scale(rows)
    return normalize(rows) if instance.settings.get("metric") == "cosine" else rows


def peer_scores(name: str, instance: Instance, detector: Detector | None = None) -> tuple[np.ndarray, float]:
    """Scores and seconds of PEERS[name], or of another detector, kept on disk under the name and the rows."""
    digest = hashlib.sha256(instance.rows.tobytes() + repr(instance.settings).encode()).hexdigest()[:16]
    path = CACHE / f"{name}-{digest}.npz"
    if not path.exists():
        rows, start = prepared(instance), time.process_time()
        with warnings.catch_warnings(action="ignore"):  # MCD and LOF complain of repeated rows
            scores = (detector or PEERS[name])(rows)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, scores=scores, seconds=time.process_time() - start)
    with np.load(path) as saved:
        return saved["scores"], float(saved["seconds"])


def judge(instance: Instance, scores: np.ndarray, seconds: float) -> Result:
    """Flag as many rows as are truly outliers, highest scores first; ties fall in the rows' random order."""
    truth = instance.outliers
    count = truth.sum()
    hits = truth[np.argsort(-scores, kind="stable")[:count]].sum()
    # As many rows are kept as are inliers, so the inliers' precision, recall and F1 are one number.
    return Result(
        1 - (count - hits) / (len(truth) - count), hits / count, roc_auc_score(truth, scores), seconds
    )
