"""What the paper's experiments need beyond the usual peers: ABOD, DRAE and an autoencoder feature."""

from pathlib import Path

import numpy as np
from sklearn.neighbors import NearestNeighbors
from sklearn.neural_network import MLPRegressor

from benchmarks.suites import CACHE, load

ABOD_NEIGHBOURS = 20
DRAE_ROUNDS = 30
ENCODER = (1000, 500, 250, 60)  # the paper's layers; the decoder mirrors them
ENCODER_EPOCHS = 4


def fast_abod(rows: np.ndarray) -> np.ndarray:
    """Kriegel, Schubert and Zimek: an outlier sees its neighbours under angles that vary little."""
    neighbours = NearestNeighbors(n_neighbors=ABOD_NEIGHBOURS).fit(rows).kneighbors(return_distance=False)
    first, second = np.triu_indices(ABOD_NEIGHBOURS, 1)
    scores = []
    for part in np.array_split(np.arange(len(rows)), len(rows) // 200 + 1):
        arms = rows[neighbours[part]] - rows[part, None]
        arms /= np.maximum(np.vecdot(arms, arms), 1e-30)[..., None]
        scores.append(-(arms @ arms.transpose(0, 2, 1))[:, first, second].var(axis=1))
    return np.concatenate(scores)


def drae(rows: np.ndarray) -> np.ndarray:
    """After Xia et al.: split the reconstruction errors in two, train on the low side, and repeat.

    Their loss also pushes the two sides apart. scikit-learn's network cannot, so this leaves that term out.
    """
    rows = ((rows - rows.mean(axis=0)) / rows.std(axis=0).mean()).astype(np.float32)
    hidden = int(np.clip(rows.shape[1] // 4, 1, 32))
    network = MLPRegressor(hidden_layer_sizes=(hidden,), learning_rate_init=0.01, random_state=0)
    positives = np.ones(len(rows), bool)
    for _ in range(DRAE_ROUNDS):
        network.partial_fit(rows[positives], rows[positives].squeeze())
        errors = np.square(network.predict(rows).reshape(rows.shape) - rows).sum(axis=1)
        positives = errors <= _best_split(errors)
    return errors


def _best_split(values: np.ndarray) -> float:
    """The threshold with the least variance within its two sides."""
    ranked = np.sort(values)
    sizes = np.arange(1, len(ranked))
    between = np.cumsum(ranked - ranked.mean())[:-1] ** 2 / (sizes * (len(ranked) - sizes))
    return float(ranked[between.argmax()])


def autoencoder_feature(data: Path) -> np.ndarray:
    """The middle layer of the paper's autoencoder, trained on all of MNIST."""
    path = CACHE / "mnist-autoencoder.npy"
    if not path.exists():
        rows = load(data / "mnist.npz")["X"].astype(np.float32) / 255
        network = MLPRegressor(hidden_layer_sizes=ENCODER + ENCODER[-2::-1], batch_size=400, random_state=0)
        for _ in range(ENCODER_EPOCHS):
            network.partial_fit(rows, rows)
        for weights, biases in list(zip(network.coefs_, network.intercepts_, strict=True))[: len(ENCODER)]:
            rows = np.maximum(rows @ weights + biases, 0)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, rows)
    return np.load(path)
