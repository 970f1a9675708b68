"""What the paper's tree adds: each fit beside the same fit with a coordinate-wise median in the tree's place.

Every fit is told the true gamma, and has no small balls, in which the tree plays no part.
A fit with another seed shows how many verdicts change by chance alone.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import beam_meb as meb
from beam_meb.algorithm import one_class
from beam_meb.algorithm.robust import initial_balls, support
from beam_meb.algorithm.tree import peeling, pruned
from benchmarks import suites
from benchmarks.accuracy import all_suites
from benchmarks.classes import DIGITS, SIZES, TRIPLES, digits
from benchmarks.suites import Instance
from benchmarks.tables import print_table, share

SHAPES = {'shape="ellipsoid"': "ellipsoid", 'shape="ball"': "ball"}
HEADER = ["", "Instances", "Equal verdicts", "With another seed", "Tree", "Median", "Tree wins / loses"]
CLEAR_LEAD = 0.05  # in one instance's precision, to count as a win or a loss
SEEDS = range(5)


@contextmanager
def without_tree() -> Iterator[None]:
    """The median replaces the forest, and the layers only move a centre to its inliers' mean."""

    def from_median(points: np.ndarray, *arguments: Any) -> support.SupportSearch:
        return replace(support.single_search(points, *arguments), centre=np.median(points, axis=0))

    with (
        mock.patch.object(one_class, "single_search", from_median),
        mock.patch.object(initial_balls, "single_search", from_median),
        mock.patch.object(peeling, "search_forest", lambda points, *_: np.median(points, axis=0)[None]),
        mock.patch.object(pruned, "_children", lambda parent, *_, **__: parent.centres[:0]),
    ):
        yield


def one_other_digit(data: Path, gamma: float) -> Iterator[Instance]:
    """All the outliers are the next digit, so they lie on one side."""
    rows, labels = suites.features(data / "mnist.npz", 0.5), suites.load(data / "mnist.npz")["y"]
    for digit in range(10):
        own = rows[labels == digit][: suites.MNIST_INLIERS]
        yield suites.mix(f"digit {digit}", [own], rows[labels == (digit + 1) % 10], gamma, {})


def one_cluster(gamma: float, spread: float) -> Iterator[Instance]:
    """1,000 standard normal inliers in 32 dimensions, and one Gaussian cluster of outliers 17 from them."""
    for seed in SEEDS:
        rng = suites.generator("one cluster", seed)
        inliers, pool = rng.normal(size=(1000, 32)), rng.normal(3, spread, (4000, 32))
        yield suites.mix(f"seed {seed}", [inliers], pool, gamma, {})


def with_classes(instances: Iterable[Instance], shares: bool) -> Iterator[Instance]:
    """Tell the fit how many classes there are, or their shares."""
    for case in instances:
        sizes = np.bincount(case.classes[~case.outliers])
        classes = (sizes / len(case.rows)).tolist() if shares else len(sizes)
        yield replace(case, settings={**case.settings, "classes": classes})


def hard_suites(data: Path) -> dict[str, Iterator[Instance]]:
    """Cases in which the median of all rows need not lie among the inliers."""
    caltech = [suites.caltech_classes(data, names, 0.3, 0.5) for names in TRIPLES]
    mnist = [digits(data, triple, sizes, 0.3) for triple in DIGITS for sizes in SIZES[:2]]
    return {
        "MNIST PCA-0.5, gamma 0.6": suites.mnist(data, 0.5, [0.6], inliers=1000),
        "MNIST PCA-0.5, gamma 0.8": suites.mnist(data, 0.5, [0.8], inliers=1000),
        "Caltech cosine, gamma 0.8": suites.caltech(data, None, [0.8], inliers=150, cosine=True),
        "MNIST PCA-0.5, one other digit, gamma 0.4": one_other_digit(data, 0.4),
        "A wide cluster, gamma 0.4": one_cluster(0.4, spread=2),
        "A wide cluster, gamma 0.6": one_cluster(0.6, spread=2),
        "A wide cluster, gamma 0.8": one_cluster(0.8, spread=2),
        "A dense cluster, gamma 0.4": one_cluster(0.4, spread=0.1),
        "Three Caltech classes, their count given": with_classes(caltech, shares=False),
        "Three Caltech classes, their shares given": with_classes(caltech, shares=True),
        "Three digits, their count given": with_classes(mnist, shares=False),
        "Three digits, their shares given": with_classes(mnist, shares=True),
    }


def flagged(case: Instance, **settings: Any) -> np.ndarray:
    return meb.fit(case.rows, gamma=case.gamma, **case.settings, **settings).score(case.rows) > 1


def compare(case: Instance, shape: str) -> list[float]:
    """The shares of verdicts that the median and another seed leave equal; then both fits' precision."""
    tree, reseeded = flagged(case, shape=shape), flagged(case, shape=shape, seed=1)
    with without_tree():
        median = flagged(case, shape=shape)
    equal = [np.mean(tree == other) for other in (median, reseeded)]
    return [*equal, case.outliers[tree].mean(), case.outliers[median].mean()]


def table_row(name: str, cases: Iterable[Instance], shape: str) -> list[object]:
    results = np.array([compare(case, shape) for case in cases])
    equal, reseeded, tree, median = results.mean(axis=0)
    leads = results[:, 2] - results[:, 3]
    record = f"{np.sum(leads > CLEAR_LEAD)} / {np.sum(leads < -CLEAR_LEAD)}"
    return [name, len(results), f"{equal:.1%}", f"{reseeded:.1%}", share(tree), share(median), record]


def main() -> None:
    data = suites.data_directory(__doc__)
    for title, shape in SHAPES.items():
        cases = all_suites(data) | hard_suites(data)
        print_table(title, HEADER, (table_row(name, suite, shape) for name, suite in cases.items()))


if __name__ == "__main__":
    main()
