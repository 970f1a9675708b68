"""The models, pickles, review sheet and output of commit d667acb open whole, and give what they gave."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from tests.planted import command, ids, read_output, read_summary
from tests.released.test_models import LOADERS, STORED, assert_includes

ROWS, EXPECTED = (pq.read_table(STORED / f"format-2/{name}.parquet") for name in ("rows", "expected"))


@pytest.fixture(autouse=True)
def _in_its_folder(_in_a_copy_of_the_stored_files, monkeypatch):
    monkeypatch.chdir("format-2")


@pytest.mark.parametrize("name", ["modes", "modes-gamma", "tails", "labels", "classes"])
def test_a_model_file_gives_the_same_scores_classes_and_description(name, capsys):
    model, labels = meb.Model.load(f"{name}.avro"), ROWS["label"] if name == "labels" else None
    np.testing.assert_allclose(model.score(ROWS, labels=labels), EXPECTED[f"{name} score"], rtol=1e-8)
    assert model.classify(ROWS, labels=labels).tolist() == EXPECTED[f"{name} class"].to_pylist()

    assert command("inspect", f"{name}.avro", "--json") == 0
    assert_includes(json.loads(capsys.readouterr().out), json.loads(Path(f"{name}.json").read_text()))


@pytest.mark.parametrize("loader", LOADERS)
def test_pickles_give_the_same_scores(loader):
    X = np.array(ROWS["v"].to_pylist())
    model, detector = (LOADERS[loader](f"{name}.{loader}") for name in ("model", "detector"))
    np.testing.assert_allclose(model.score(X), EXPECTED["model score"], rtol=1e-8)
    np.testing.assert_allclose(-detector.score_samples(X), EXPECTED["detector score"], rtol=1e-8)


@pytest.mark.parametrize("words", [("tag", "--model=modes.avro"), ("filter", "--features=v")], ids=str)
def test_a_filled_in_sheet_flags_the_same_rows(words):
    assert command(*words, "--input=rows.parquet", "--reviewed=sheet.csv", "--output=again") == 0
    old, new = Path("reviewed"), Path("again")
    assert ids(read_output(new, "outliers")) == ids(read_output(old, "outliers"))
    assert_includes(read_summary(new)["review"], read_summary(old)["review"])
