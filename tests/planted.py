"""Data whose outliers are known, and ways to run the product on it."""

import json
import uuid
import warnings
from collections import defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

import beam_meb as meb
from beam_meb.cli.main import main
from beam_meb.io import storage

_COLLECTED = defaultdict(list)


def planted(rows=1000, dimensions=8, gamma=0.1, seed=0):
    """A Gaussian class, and outliers on a shell far outside it. Returns float32 rows and the outlier mask."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, dimensions))
    truth = rng.permutation(rows) < round(gamma * rows)
    X[truth] *= (
        rng.uniform(4, 6, (truth.sum(), 1)) * dimensions**0.5 / np.linalg.norm(X[truth], axis=1)[:, None]
    )
    return (X + 3).astype(np.float32), truth


def topics(rows, dimensions, count, gamma=0.0, spread=0.5, seed=0):
    """Gaussian topics about standard normal centres, and junk that is scattered as those centres are.

    `spread` may have a value for each topic. Returns float32 rows and the junk's mask.
    """
    rng = np.random.default_rng(seed)
    centres, topic = rng.normal(size=(count, dimensions)), rng.integers(count, size=rows)
    X = centres[topic] + np.broadcast_to(spread, count)[topic, None] * rng.normal(size=(rows, dimensions))
    truth = rng.permutation(rows) < round(gamma * rows)
    X[truth] = rng.normal(size=(truth.sum(), dimensions))
    return X.astype(np.float32), truth


def repeating(kind, rows=6000):
    """Rows of which many are exact copies: a skewed "table" of flags and counts, or else topics with junk."""
    rng = np.random.default_rng(0)
    if kind == "table":
        counts = np.where(rng.random((rows, 1)) < 0.6, 0, rng.geometric(0.2, (rows, 3)))
        counts[::200] = rng.integers(40, 400, (rows // 200, 3))
        return np.c_[rng.random((rows, 3)) < [0.3, 0.5, 0.9], counts].astype(np.float32)
    X = topics(rows, 32, 4 if kind == "classes" else 20, 0.03, spread=0.3)[0]
    X[::3] = X[np.minimum(rng.zipf(1.3, len(X[::3])), rows - 1)]
    return X


def labelled(rows, dimensions, count, wrong=0.0, strays=0.0, spread=0.3):
    """Gaussian classes. Returns float32 rows, their given labels, and the true ones with -1 for a stray."""
    rng = np.random.default_rng(0)
    truth, draw = rng.integers(count, size=rows), rng.permutation(rows) / rows
    X = rng.normal(size=(count, dimensions))[truth] + spread * rng.normal(size=(rows, dimensions))
    given = np.where(draw < wrong, (truth + rng.integers(1, max(count, 2), rows)) % count, truth)
    stray = draw >= 1 - strays
    X[stray], truth[stray] = rng.normal(size=(stray.sum(), dimensions)), -1
    return X.astype(np.float32), given, truth


def fit_with_warnings(X, **settings):
    """The model, and all its warnings as one text."""
    with warnings.catch_warnings(action="ignore", category=meb.DataWarning):
        model = meb.fit(X, **settings)
    return model, "\n".join(model.fitted.warnings)


def dicts(X, **columns):
    extra = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return [{"id": i, "v": x, **(extra[i] if extra else {})} for i, x in enumerate(X.tolist())]


def table(X, **columns):
    vectors = pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])
    return pa.table({"id": np.arange(len(X)), "v": vectors, **columns})


def _collect(element, key):
    _COLLECTED[key].append(element)


def run(elements, build, workers=1, element_type=None, runner=None, **options):
    """Apply `build` to the elements. Returns a list for a PCollection, or a dict of lists for several."""
    options = PipelineOptions([], direct_num_workers=workers, **options)
    pipeline = beam.Pipeline(runner or FnApiRunner(), options=options)
    create = beam.Create(elements, reshuffle=workers > 1)
    result = build(pipeline | (create.with_output_types(element_type) if element_type else create))
    outputs = result if isinstance(result, dict) else {None: result}
    keys = {name: uuid.uuid4().hex for name in outputs}
    for name, values in outputs.items():
        values | f"Collect {name}" >> beam.Map(_collect, keys[name])
    pipeline.run().wait_until_finish()
    found = {name: _COLLECTED.pop(key, []) for name, key in keys.items()}
    return found if isinstance(result, dict) else found[None]


def ids(rows):
    return sorted(row["id"] for row in rows)


def command(*words):
    return main([str(word) for word in words])


def read_output(folder, name):
    return pq.read_table(folder / name).sort_by("id").to_pylist()


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def earlier_results(out):
    names = ["_SUCCESS", "model.avro", "summary.json", "inliers/part-00000-00000.parquet"]
    for name in [*names, "outliers/part-00007-00000.csv"]:
        storage.write_whole(str(out / name), b"earlier " + name.encode())
    return snapshot(out)


def snapshot(folder):
    """Every visible file's content."""
    files = (path for path in folder.rglob("*") if path.is_file())
    names = {str(path.relative_to(folder)): path for path in files}
    return {name: path.read_bytes() for name, path in names.items() if not name.startswith(".")}
