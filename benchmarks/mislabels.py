"""Make a tenth of MNIST's labels wrong, and find them with `beam-meb filter --group_by label --pca 0.9`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import suites
from benchmarks.tables import print_table

WRONG = 0.1
COMMAND = Path(sys.executable).with_name("beam-meb")


def mislabelled_digits(data: Path) -> pa.Table:
    corpus, rng = suites.load(data / "mnist.npz"), suites.generator("mislabels")
    truth = corpus["y"].astype(np.int64)
    labels = truth.copy()
    wrong = rng.choice(len(labels), round(WRONG * len(labels)), replace=False)
    labels[wrong] = (truth[wrong] + rng.integers(1, 10, len(wrong))) % 10
    pixels = pa.FixedSizeListArray.from_arrays(corpus["X"].astype(np.float32).ravel(), corpus["X"].shape[1])
    return pa.table({"pixels": pixels, "label": labels, "truth": truth})


def run(source: Path, gamma: str, wrong_labels: int) -> list[object]:
    output = source.with_name(f"gamma-{gamma}")
    settings = ["--features", "pixels", "--group_by", "label", "--pca", "0.9", "--gamma", gamma]
    subprocess.run(
        [COMMAND, "filter", "--input", source, "--output", output, *settings], check=True, stdout=sys.stderr
    )
    flagged = pq.read_table(output / "outliers", columns=["label", "truth", "meb_nearest_group"]).to_pylist()
    found = [row for row in flagged if row["label"] != row["truth"]]
    suggested = [row for row in found if row["meb_nearest_group"] is not None]
    right = sum(str(row["meb_nearest_group"]) == str(row["truth"]) for row in suggested)
    parts = [(len(found), len(flagged)), (len(found), wrong_labels), (len(suggested), len(found))]
    parts.append((right, len(suggested)))
    return [gamma, f"{len(flagged):,}", *(f"{part / max(whole, 1):.1%}" for part, whole in parts)]


def main() -> None:
    digits = mislabelled_digits(suites.data_directory(__doc__))
    header = ["Gamma", "Flagged", "Of those, mislabelled", "Of the mislabelled, found"]
    header += ["Of the found, given a nearest group", "Of those, the true digit"]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "digits.parquet"
        pq.write_table(digits, source, row_group_size=10_000)
        rows = [run(source, gamma, round(WRONG * len(digits))) for gamma in (str(WRONG), "auto")]
    print_table("Wrong labels in MNIST", header, rows)


if __name__ == "__main__":
    main()
