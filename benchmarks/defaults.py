"""Our defaults over five seeds, on real junk and then on planted junk, beside single-machine detectors."""

import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

import beam_meb as meb
from benchmarks import suites
from benchmarks.corpora import corpora, left_out_classes, real_junk
from benchmarks.peers import Detector, peer_scores
from benchmarks.suites import Instance
from benchmarks.tables import print_table, share

SEEDS = range(5)
RIVALS: dict[str, Detector | None] = {
    "kNN-10 mean": lambda rows: NearestNeighbors(n_neighbors=10).fit(rows).kneighbors()[0].mean(axis=1),
    "kNN-50": None,
    "LOF": None,
    "IForest": None,
}
STEADY = (0.005, 0.25, 3)  # A steady count varies by at most this share of all rows, of its mean, or 3 rows.


def scores(case: Instance, seed: int = 0, **settings: Any) -> np.ndarray:
    return meb.fit(case.rows, seed=seed, **case.settings, **settings).score(case.rows)


@cache
def by_seed(case: Instance) -> np.ndarray:
    """With no settings. Shape (seeds, rows)."""
    return np.array([scores(case, seed) for seed in SEEDS])


def auc(case: Instance, each: Iterable[np.ndarray]) -> np.ndarray:
    return np.array([roc_auc_score(case.outliers, values) for values in each])


def peers(case: Instance, *names: str) -> np.ndarray:
    return auc(case, (peer_scores(name, case, RIVALS[name])[0] for name in names))


def is_steady(case: Instance) -> bool:
    counts = (by_seed(case) > 1).sum(axis=1)
    return bool(np.ptp(counts) <= max(np.array(STEADY) * (len(case.rows), counts.mean(), 1)))


def verdicts(case: Instance) -> list[str]:
    """The fewest and most rows flagged; the junk found, as mean and worst; and the most good rows lost."""
    flagged, junk = by_seed(case) > 1, case.outliers
    counts, found = flagged.sum(axis=1), flagged[:, junk].sum(axis=1) / max(junk.sum(), 1)
    return [
        " to ".join(dict.fromkeys(f"{count:,}" for count in (counts.min(), counts.max()))),
        f"{found.mean():.0%} ({found.min():.0%})" if junk.any() else "",
        f"{flagged[:, ~junk].mean(axis=1).max():.1%}",
    ]


def with_worst(values: np.ndarray) -> str:
    return f"{share(values.mean())} ({share(values.min())})"


def real(cases: list[Instance]) -> None:
    rows, means = [], []
    for case in cases:
        flagged = by_seed(case) > 1
        f1 = 2 * (flagged & case.outliers).sum(axis=1) / (flagged.sum(axis=1) + case.outliers.sum())
        ours, told = auc(case, by_seed(case)), auc(case, (scores(case, s, gamma=case.gamma) for s in SEEDS))
        others = [told.mean(), *peers(case, *RIVALS)]
        rows.append([case.name, *verdicts(case), with_worst(f1), with_worst(ours), *map(share, others)])
        means.append([f1.mean(), ours.mean(), *others])
    rows.append(["Mean", "", "", "", *map(share, np.mean(means, axis=0))])
    print_table("Real junk", ["", "Flagged", "Found", "Lost", "F1", "AUC", "Told gamma", *RIVALS], rows)


def planted(case: Instance) -> list[str]:
    if not case.outliers.any():
        return [case.name, *verdicts(case), "", ""]
    return [
        case.name,
        *verdicts(case),
        with_worst(auc(case, by_seed(case))),
        share(peers(case, *RIVALS).max()),
    ]


def left_out(case: Instance) -> list[str]:
    others = [*peers(case, "kNN-10 mean"), *auc(case, [scores(case, shape="ellipsoid")])]
    return [case.name, with_worst(auc(case, by_seed(case))), *map(share, others)]


def tables(cases: list[Instance]) -> None:
    ours = np.array([auc(case, by_seed(case)) for case in cases])
    theirs = np.array([peers(case, "kNN-50")[0] for case in cases])
    lost = np.array([(by_seed(case) > 1)[:, ~case.outliers].mean(axis=1).max() for case in cases])
    header = ["AUC", "kNN-50", "Tables won", "Mean lost", "Most lost"]
    won = f"{(ours.mean(axis=1) > theirs).sum()} of {len(cases)}"
    row = [
        with_worst(ours.mean(axis=0)),
        share(theirs.mean()),
        won,
        f"{lost.mean():.1%}",
        f"{lost.max():.1%}",
    ]
    print_table("Tables", header, [row])


def main() -> None:
    warnings.simplefilter("ignore", meb.DataWarning)
    data = suites.data_directory(__doc__)
    found, made, classes, adbench = (
        list(suite(data)) for suite in (real_junk, corpora, left_out_classes, suites.adbench)
    )
    real(found)
    tables(adbench)
    print_table("Planted junk", ["", "Flagged", "Found", "Lost", "AUC", "Best peer"], map(planted, made))
    print_table("Classes left out", ["", "AUC", "kNN-10 mean", "One ellipsoid"], map(left_out, classes))
    cases = [*found, *adbench, *made, *classes]
    print(f"\nNot steady, of {len(cases)}:", [case.name for case in cases if not is_steady(case)])


if __name__ == "__main__":
    main()
