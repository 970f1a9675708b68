"""Made the folder `stored/format-2`, with the code of commit d667acb. Newer code must not make it again.

cd CHECKOUT_OF_THAT_COMMIT && PYTHONPATH=. python PATH_TO/make_format_2.py NEW_FOLDER
"""

import csv
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import beam_meb as meb
from beam_meb.integrations.sklearn import MEBDetector

MODELS = {
    "modes": {"features": "v"},
    "modes-gamma": {"features": "v", "gamma": 0.05},
    "tails": {"features": ["price", "count", "size"]},
    "labels": {"features": "v", "labels": "label"},
    "classes": {"features": "v", "classes": 6},
}


def make_rows(count=600):
    """Six topics. Every twentieth row is junk: scattered in the first half, and copies in the second."""
    rng, ids = np.random.default_rng(0), np.arange(count)
    labels = rng.integers(6, size=count)
    X = rng.normal(size=(6, 32))[labels] + 0.3 * rng.normal(size=(count, 32))
    X[::20] = rng.normal(size=(count // 20, 32))
    X[count // 2 :: 20] = X[0]
    X = (X / np.linalg.norm(X, axis=1, keepdims=True)).round(3).astype(np.float32)
    named = {"price": rng.lognormal(0, 1.5, count), "count": rng.exponential(size=count), "size": X[:, 0]}
    return pa.table({"id": ids, "v": list(X), "label": labels, **named})


def store_models(rows):
    X, expected = np.array(rows["v"].to_pylist()), {}
    for name, settings in MODELS.items():
        model, labels = meb.fit(rows, **settings), rows["label"] if "labels" in settings else None
        model.save(f"{name}.avro")
        expected[f"{name} score"] = model.score(rows, labels=labels)
        expected[f"{name} class"] = model.classify(rows, labels=labels)
        described = run("inspect", f"{name}.avro", "--json")
        Path(f"{name}.json").write_text(json.dumps(json.loads(described)) + "\n")
    modes, tails = (meb.Model.load(f"{name}.avro").fitted.groups[None] for name in ("modes", "tails"))
    assert all(part is not None for part in (modes.modes.pole, modes.modes.boilerplate, tails.scaling.tails))
    for name, value in {"model": meb.fit(X), "detector": MEBDetector().fit(X)}.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(value))
        joblib.dump(value, f"{name}.joblib")
        expected[f"{name} score"] = value.score(X) if name == "model" else -value.score_samples(X)
    pq.write_table(pa.table(expected), "expected.parquet")


def store_review():
    """A sheet with the planted truth filled in, and the output that it gave."""
    run("sample", "--input=rows.parquet", "--model=modes.avro", "--output=sheet.csv")
    rows = list(csv.DictReader(Path("sheet.csv").read_text("utf-8-sig").splitlines()))
    with Path("sheet.csv").open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(
            {**row, "meb_review": "inlier" if int(row["id"]) % 20 else "outlier"} for row in rows
        )
    run("tag", "--input=rows.parquet", "--model=modes.avro", "--reviewed=sheet.csv", "--output=reviewed")
    Path("reviewed/review.html").unlink()  # It names the folder in which it was made.


def run(*words):
    return subprocess.check_output([sys.executable, "-m", "beam_meb", *words])


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = str(Path.cwd())
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    pq.write_table(rows := make_rows(), "rows.parquet")
    store_models(rows)
    store_review()
