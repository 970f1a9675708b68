"""The labelled instances that the accuracy benchmarks share. Each is the same in every run."""

import argparse
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

CACHE = Path(__file__).resolve().parent.parent / ".cache" / "benchmarks"
OUTLIER = -1
COSINE = {"metric": "cosine"}
CALTECH_CLASSES = ("airplanes", "Motorbikes", "Faces", "watch", "bonsai", "ketch", "laptop")
MNIST_INLIERS = 2000  # of each digit; the peers' cost grows with the square of this
TABLE_ROWS = 10_000  # larger tables are sampled down, for the same reason


@dataclass(frozen=True, eq=False)
class Instance:
    """Rows in random order, their true classes, and the settings that describe this kind of data."""

    name: str
    rows: np.ndarray  # (n, dimensions)
    classes: np.ndarray  # (n,), OUTLIER for an outlier
    settings: dict[str, Any] = field(default_factory=dict)  # for meb.fit: `metric` or `scale`

    @property
    def outliers(self) -> np.ndarray:
        return self.classes == OUTLIER

    @property
    def gamma(self) -> float:
        """The true share, nudged so that floor(gamma x n) is the true count whatever the rounding."""
        return (self.outliers.sum() + 1e-6) / len(self.rows)


def data_directory(description: str | None) -> Path:
    """Parse a command line that holds nothing but `--data DIR`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="holds the files of docs/accuracy.md")
    return parser.parse_args().data


def generator(*key: object) -> np.random.Generator:
    """A generator seeded by what it is for, so that an instance does not depend on which others were made."""
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def mix(
    name: str, classes: Sequence[np.ndarray], pool: np.ndarray, gamma: float, settings: dict[str, Any]
) -> Instance:
    """Shuffle the classes' rows with enough rows of `pool` to make up the share gamma."""
    rng = generator(name, gamma)
    count = round(sum(map(len, classes)) * gamma / (1 - gamma))
    rows = np.concatenate([*classes, pool[rng.choice(len(pool), count, replace=False)]])
    truth = np.repeat([*range(len(classes)), OUTLIER], [*map(len, classes), count])
    order = rng.permutation(len(rows))
    return Instance(name, rows[order], truth[order], settings)


@cache
def load(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as arrays:
        return dict(arrays)


@cache
def features(path: Path, energy: float | None) -> np.ndarray:
    """A corpus's rows, or the paper's PCA feature of them, fitted on the whole corpus."""
    rows = load(path)["X"].astype(np.float32)
    if energy is None:
        return rows
    rows -= rows.mean(axis=0)
    variances, directions = np.linalg.eigh((rows.T @ rows).astype(np.float64))
    rank = np.searchsorted(np.cumsum(variances[::-1]), energy * variances.sum()) + 1
    return rows @ directions[:, ::-1][:, :rank].astype(np.float32)


def one_digit_each(
    rows: np.ndarray, digits: np.ndarray, gammas: Iterable[float], inliers: int = MNIST_INLIERS
) -> Iterator[Instance]:
    """The paper's MNIST protocol, on any feature: one digit, with outliers drawn from the other nine."""
    for gamma in gammas:
        for digit in range(10):
            own = generator("digit", digit).permutation(np.flatnonzero(digits == digit))[:inliers]
            yield mix(f"digit {digit}", [rows[own]], rows[digits != digit], gamma, {})


def mnist(
    data: Path, energy: float | None, gammas: Iterable[float], inliers: int = MNIST_INLIERS
) -> Iterator[Instance]:
    path = data / "mnist.npz"
    return one_digit_each(features(path, energy), load(path)["y"], gammas, inliers)


def _caltech_parts(data: Path, energy: float | None) -> tuple[dict[str, np.ndarray], np.ndarray]:
    path = data / "caltech101.npz"
    rows, names = features(path, energy), load(path)["class_names"][load(path)["y"]]
    classes = {name: generator(name).permutation(rows[names == name]) for name in CALTECH_CLASSES}
    # Faces_easy holds crops of the Faces photos, so it is no outlier to them.
    return classes, rows[~np.isin(names, [*CALTECH_CLASSES, "Faces_easy"])]


def caltech(
    data: Path,
    energy: float | None,
    gammas: Iterable[float],
    inliers: int | None = None,
    cosine: bool = False,
) -> Iterator[Instance]:
    """The stand-in for Caltech-256: one large Caltech-101 class, with outliers from the small ones."""
    classes, pool = _caltech_parts(data, energy)
    for gamma in gammas:
        for name, rows in classes.items():
            yield mix(name, [rows[:inliers]], pool, gamma, COSINE if cosine else {})


def caltech_classes(data: Path, names: Sequence[str], gamma: float, energy: float | None = None) -> Instance:
    """Several Caltech classes at their own sizes; cosine unless a PCA feature is asked for."""
    classes, pool = _caltech_parts(data, energy)
    return mix(" + ".join(names), [classes[name] for name in names], pool, gamma, {} if energy else COSINE)


def clinc(data: Path, gammas: Iterable[float]) -> Iterator[Instance]:
    """One CLINC150 domain (15 intents), with outliers from the other domains and from out of scope."""
    corpus = load(data / "clinc150.npz")
    for gamma in gammas:
        for domain in np.unique(corpus["domain"][corpus["y"] >= 0]).tolist():
            own = corpus["domain"] == domain
            yield mix(domain, [corpus["X"][own]], corpus["X"][~own], gamma, COSINE)


def adbench(data: Path) -> Iterator[Instance]:
    for path in sorted((data / "adbench").glob("*.npz")):
        table, name = load(path), path.stem.partition("_")[2]
        chosen = generator(name).permutation(len(table["X"]))[:TABLE_ROWS]
        yield Instance(name, table["X"][chosen], np.where(table["y"][chosen], OUTLIER, 0), {"scale": True})


def clean(kind: str, rows: int, dimensions: int) -> Instance:
    """No outliers at all: "gaussian", "uniform", or a "stretched" Gaussian with spreads 1, 1/2, 1/3..."""
    rng, size = generator(kind, rows, dimensions), (rows, dimensions)
    points = rng.uniform(size=size) if kind == "uniform" else rng.normal(size=size)
    if kind == "stretched":
        points /= np.arange(1, dimensions + 1)
    return Instance(f"{kind} {rows} x {dimensions}", points, np.zeros(rows, int))


def synthetic(sizes: Sequence[int], dimensions: int, gamma: float, seed: int = 0) -> Instance:
    """Gaussian classes with spreads 0.7 to 1.3, in a cube of uniform outliers.

    The cube's half-width is 4, or more in few dimensions, where that would leave no room between classes.
    Centres are drawn from the same cube, so a class is set apart from the outliers by its density alone.
    """
    rng = generator(tuple(sizes), dimensions, gamma, seed)
    half_width = max(4.0, 150 / dimensions)
    classes = [
        rng.uniform(-half_width, half_width, dimensions) + rng.normal(0, spread, (size, dimensions))
        for size, spread in zip(sizes, rng.uniform(0.7, 1.3, len(sizes)), strict=True)
    ]
    pool = rng.uniform(-half_width, half_width, (round(sum(sizes) * gamma / (1 - gamma)), dimensions))
    return mix(f"{len(sizes)} x {dimensions}-d, seed {seed}", classes, pool, gamma, {})
