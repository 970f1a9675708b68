"""From `sample --model` to a moved cut."""

import csv
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from tests.planted import command, ids, labelled, planted, read_output, read_summary, table

X, TRUTH = planted(rows=2000, gamma=0.06)
OUTLIERS = np.flatnonzero(TRUTH).tolist()


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """A model that flags far too few, and the sheet that it gives."""
    folder = tmp_path_factory.mktemp("drawn")
    pq.write_table(table(X), data := folder / "data.parquet")
    assert command("fit", "--input", data, "--model", folder / "model.avro", "--gamma=0.01") == 0
    assert (
        command("sample", "--input", data, "--model", folder / "model.avro", "--output", folder / "r.csv")
        == 0
    )
    return folder


@pytest.fixture
def rows(drawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("data.parquet", "model.avro"):
        Path(name).symlink_to(drawn / name)
    sheet = csv.DictReader((drawn / "r.csv").read_text("utf-8-sig").splitlines())
    return [{**row, "meb_review": "outlier" if TRUTH[int(row["id"])] else "inlier"} for row in sheet]


def apply(rows, *words):
    with Path("filled.csv").open("w") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(rows)
    words = words or ("tag", "--model=model.avro")
    return command(*words, "--input=data.parquet", "--reviewed=filled.csv", "--output=out")


def test_the_sheet_leans_to_high_scores_and_does_not_show_them(rows):
    assert (len({row["id"] for row in rows}), list(rows[0])) == (100, ["id", "meb_key", "meb_review"])
    outliers = np.array([row["meb_review"] == "outlier" for row in rows])
    assert outliers.sum() > 30
    assert abs(outliers[:50].mean() - outliers[50:].mean()) < 0.3
    assert len({row["meb_key"][:6] for row in rows}) == 100


@pytest.mark.parametrize("words", [(), ("filter",)])
def test_the_verdicts_move_the_cut(rows, words, capsys, caplog):
    assert apply(sorted(rows, key=lambda row: row["id"]), *words) == 0
    assert ids(read_output(Path("out"), "outliers")) == OUTLIERS
    summary = read_summary(Path("out"))
    assert (summary["gamma"]["value"], summary["gamma"]["source"]) == (0.06, "reviewed")
    assert summary["review"]["gamma"]["low"] <= 0.06 <= summary["review"]["gamma"]["high"]
    assert summary["review"]["precision"]["high"] == summary["review"]["recall"]["high"] == 1
    assert "The best cut flags 6%. Expect a precision of" in capsys.readouterr().out
    assert "differently" not in caplog.text
    assert ((meb.Model.load("out/model.avro").score(X) > 1) == TRUTH).all()


def test_another_fit_takes_the_share_and_says_so(rows, caplog):
    pq.write_table(table(planted(rows=1000, gamma=0.2)[0]), "other.parquet")
    Path("other.parquet").replace("data.parquet")
    assert apply(rows, "filter") == 0
    assert read_summary(Path("out"))["outliers"] == 60
    assert "scores rows differently" in caplog.text


@pytest.mark.parametrize("words", [("tag", "--model=labels.avro"), ("filter", "--labels=kind")])
def test_a_review_settles_the_cut_among_wrong_labels(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    vectors, given, truth = labelled(900, 16, 3, wrong=0.1)
    pq.write_table(rows := table(vectors, kind=given), "data.parquet")
    meb.fit(rows, labels="kind", gamma=0.03).save("labels.avro")
    assert command("sample", "--input=data.parquet", "--model=labels.avro", "--output=r.csv") == 0
    sheet = csv.DictReader(Path("r.csv").read_text("utf-8-sig").splitlines())
    verdicts = np.where(given != truth, "outlier", "inlier")
    assert apply([{**row, "meb_review": verdicts[int(row["id"])]} for row in sheet], *words) == 0
    flagged = read_output(Path("out"), "outliers")
    assert len(set(ids(flagged)) ^ set(np.flatnonzero(given != truth))) <= 3


def test_half_a_sheet_will_do(rows):
    kept = [{"MEB key": row["meb_key"].upper(), "meb_review": row["meb_review"]} for row in rows[50:]]
    assert apply([*kept, kept[0]]) == 0
    assert read_summary(Path("out"))["outliers"] == pytest.approx(120, abs=20)


def test_a_uniform_sheet_moves_the_cut_to_its_share(rows, capsys):
    assert apply([{"id": i, "meb_review": "inlier" if i % 20 else "outlier"} for i in range(100)]) == 0
    assert read_summary(Path("out"))["outliers"] == 100
    assert "taken for a uniform sample" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda row: {"meb_key": row["meb_key"][:-1]}, "missing or changed meb_key"),
        (lambda row: {"meb_key": ""}, "missing or changed meb_key"),
        (lambda row: {"meb_review": "seven"}, "write outlier or inlier"),
        (lambda row: {"meb_review": "inlier" if TRUTH[int(row["id"])] else "outlier"}, "one row twice"),
    ],
)
def test_a_damaged_sheet_is_refused(rows, change, message, capsys):
    assert apply([*rows, rows[0] | change(rows[0])]) == 2
    assert message in capsys.readouterr().err


def test_a_sheet_is_refused_for_another_model(rows, capsys):
    meb.fit(table(X), gamma=0.2).save("other.avro")
    assert apply(rows, "tag", "--model=other.avro") == 2
    assert "Pass the model that was reviewed" in capsys.readouterr().err
