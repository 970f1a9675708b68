"""Whole corpora of many topics, with real or planted junk. Each is the same in every run."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits, load_sample_images

from benchmarks.suites import CALTECH_CLASSES, OUTLIER, Instance, generator, load, mix

MNIST_ROWS = 10_000  # the peers' cost grows with the square of this
LARGE_CLASSES = 30
TEMPLATES = 3  # of boilerplate
TEMPLATE_NOISE = 0.15  # a copy's distance from its template, among unit vectors: about a word changed
LEFT_OUT = (((0, 1), 0.02), ((2, 7), 0.03), ((3, 8), 0.04), ((4, 9), 0.05), ((5, 6), 0.03))  # classes, share


def _corpus(name: str, good: np.ndarray, junk: np.ndarray, gamma: float) -> Instance:
    return mix(name, [good.astype(np.float32)], junk.astype(np.float32), gamma, {})


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _intents(data: Path) -> Iterator[Instance]:
    corpus = load(data / "clinc150.npz")
    rows = corpus["X"].astype(np.float32)
    good, out_of_scope = rows[corpus["y"] >= 0], rows[corpus["y"] < 0]
    rng = generator("boilerplate")
    copies = np.repeat(out_of_scope[rng.choice(len(out_of_scope), TEMPLATES, replace=False)], 100, axis=0)
    boilerplate = _unit(copies + TEMPLATE_NOISE * _unit(rng.normal(size=copies.shape)))
    yield _corpus("CLINC150", good, out_of_scope, 0)
    yield _corpus("CLINC150 + out of scope", good, out_of_scope, 0.05)
    yield _corpus("CLINC150 + boilerplate", good, boilerplate, 0.02)


def _photos(data: Path) -> Iterator[Instance]:
    corpus = load(data / "caltech101.npz")
    rows, labels = corpus["X"].astype(np.float32), corpus["y"]
    names = corpus["class_names"][labels]
    large = np.isin(labels, np.argsort(-np.bincount(labels), kind="stable")[:LARGE_CLASSES])
    seven = np.isin(names, CALTECH_CLASSES)
    for name, good, junk in (
        ("Caltech, 30 classes", rows[large], rows[~large]),
        ("Caltech, 30 classes, unit length", _unit(rows[large]), _unit(rows[~large])),
        # Faces_easy holds crops of the Faces photos, so it is no junk beside them.
        ("Caltech, 7 classes", rows[seven], rows[~seven & (names != "Faces_easy")]),
    ):
        yield _corpus(name, good, junk, 0)
        yield _corpus(f"{name} + other classes", good, junk, 0.03)


def _patches(side: int, count: int, white: int) -> np.ndarray:
    """Grey squares cut from scikit-learn's two sample photos."""
    rng, photos = generator("patches", side), [image.mean(axis=2) for image in load_sample_images().images]
    windows = np.lib.stride_tricks.sliding_window_view(np.array(photos), (side, side), axis=(1, 2))
    corners = tuple(rng.integers(size, size=count) for size in windows.shape[:3])
    return windows[corners].reshape(count, -1) * white / 255


def _resized(images: np.ndarray, side: int, white: int) -> np.ndarray:
    squares = images.reshape(len(images), round(images.shape[1] ** 0.5), -1).astype(np.float32)
    resized = [Image.fromarray(square).resize((side, side), Image.Resampling.BILINEAR) for square in squares]
    return np.array(resized).reshape(len(images), -1) * white / images.max()


def _digits(
    name: str, images: np.ndarray, white: int, others: np.ndarray, kinds: tuple[str, ...]
) -> Iterator[Instance]:
    rng, side = generator(name), round(images.shape[1] ** 0.5)
    images = rng.permutation(images).astype(np.float32)
    count = min(MNIST_ROWS, len(images) * 24 // 25)
    good, spare = images[:count], images[count : count + 500]
    junk: dict[str, Callable[[], np.ndarray]] = {
        "inverted": lambda: white - spare,
        "noise": lambda: rng.uniform(0, white, spare.shape),
        "blank": lambda: np.zeros_like(spare),
        "shuffled pixels": lambda: rng.permuted(spare, axis=1),
        "photo patches": lambda: _patches(side, len(spare), white),
        "the other digits": lambda: _resized(others[: len(spare)], side, white),
    }
    yield _corpus(name, good, spare, 0)
    yield from (_corpus(f"{name} + {kind}", good, junk[kind](), 0.02) for kind in kinds)


def corpora(data: Path) -> Iterator[Instance]:
    """Each corpus without junk, followed by the same rows with each kind of junk."""
    yield from _intents(data)
    yield from _photos(data)
    large, small = load(data / "mnist.npz")["X"], load_digits().data
    kinds = ("inverted", "photo patches", "the other digits")
    yield from _digits("MNIST", large, 255, small, (*kinds, "noise", "blank", "shuffled pixels"))
    yield from _digits("8 x 8 digits", small, 16, large, kinds)


def left_out_classes(data: Path) -> Iterator[Instance]:
    """Eight classes of ten, with a few rows of the other two as junk. Every class is left out once."""
    cifar, mnist = load(data / "real" / "labels_cifar10n.npz"), load(data / "mnist.npz")
    for name, rows, labels in (("CIFAR-10", cifar["X"], cifar["truth"]), ("MNIST", mnist["X"], mnist["y"])):
        for classes, gamma in LEFT_OUT:
            junk = np.isin(labels, classes)
            good = generator(name, classes).permutation(rows[~junk])[:MNIST_ROWS]
            yield _corpus(f"{name} without {classes[0]} and {classes[1]}", good, rows[junk], gamma)


def real_junk(data: Path) -> Iterator[Instance]:
    """Sets whose junk nobody planted."""
    for path in sorted((data / "real").glob("junk_*.npz")):
        rows, junk = load(path)["X"].astype(np.float32), load(path)["junk"]
        yield Instance(path.stem, rows, np.where(junk, OUTLIER, 0))
