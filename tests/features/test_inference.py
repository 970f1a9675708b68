"""Inference uses what looks like a vector or names it, says what it left out, and ignores the rows' order."""

import hashlib
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from beam_meb.features import examples
from beam_meb.features.examples import Examples
from beam_meb.features.inference import choose_features, infer_features
from beam_meb.io.formats import TextOptions
from beam_meb.settings.choices import Settings
from beam_meb.transforms.files.inputs import FileInput
from tests.features.forms import FORMS, ROWS, X, b64, each, sparse
from tests.planted import command, read_summary, run

RNG = np.random.default_rng(0)
TOKENS = RNG.integers(5, 50, ROWS)
RAGGED = [[1, 2, 3, 4, 5, 6][: row % 5 + 2] for row in range(ROWS)]


def chosen(wanted=None, **columns):
    return choose_features(pa.table({"tokens": TOKENS, **columns}), wanted)


LOOK_ALIKES = {
    "several in a row": ("v", each(lambda x: [x.tolist()] * 2)),
    "sparse with no size": ("v", each(lambda x: {name: sparse(x)[name] for name in ("indices", "values")})),
    "pairs": ("v", each(lambda x: [{"index": i, "value": x[i]} for i in np.flatnonzero(x)[:4]])),
    "a map": ("v", pa.array(each(lambda x: list(enumerate(x))), pa.map_(pa.int32(), pa.float32()))),
    "lists in a map": ("v", pa.array(each(lambda x: {"a": x}), pa.map_(pa.string(), pa.list_(pa.float32())))),
    "pickles": ("v", each(pickle.dumps)),
    "base64 of no known type": ("v", each(b64, RNG.integers(0, 256, (ROWS, 96), np.uint8))),
    "printed with gaps": ("v", each(lambda x: np.array2string(x, threshold=5))),
    "a JSON object of numbers": ("v", each(lambda x: json.dumps(dict(enumerate(x.tolist()))))),
    "printed records": ("v", each(lambda x: str([{"element": value} for value in x.tolist()]))),
    "base64 within JSON text": ("v", each(lambda x: json.dumps({"index": 0, "embedding": b64(x)}))),
    "printed bytes": ("v", each(lambda x: repr(x.tobytes()))),
    "libsvm": ("v", each(lambda x: " ".join(f"{i}:{value}" for i, value in enumerate(x)))),
    "mostly failed": ("v", [str(x.tolist()) if row % 4 == 0 else "timed out" for row, x in enumerate(X)]),
    "Python's bytes as text": ("embedding", each(lambda x: repr(x.tobytes()))),
    "all null": ("embedding", pa.nulls(ROWS, pa.string())),
    "named like a label": ("target", X.tolist()),
    "of many lengths": ("v", RAGGED),
}


@pytest.mark.parametrize("case", LOOK_ALIKES)
def test_what_looks_like_a_vector_never_loses_to_a_number(case):
    name, cells = LOOK_ALIKES[case]
    with pytest.raises(meb.InputError, match=f"column '{name}' in the input (looks like a vector|holds raw)"):
        chosen(**{name: cells})
    assert chosen(["tokens"], **{name: cells}).features.columns == ("tokens",)


BYSTANDERS = {
    "digest": each(lambda x: hashlib.sha256(x).digest()),
    "hex": each(lambda x: hashlib.sha512(x).hexdigest()),
    "image": [RNG.bytes(200 + row) for row in range(ROWS)],
    "prose": [f"It cost {row}.50, or 3.5 a day, [sic]." for row in range(ROWS)],
    "pair": [f"1,{row:03d}" for row in range(ROWS)],
    "tags": [["a", "b"]] * ROWS,
    "codes": [["12", "7"]] * ROWS,
    "codes_in_text": ['["12", "7"]'] * ROWS,
    "meta": ['{"box": [1.5, 2, 3, 4], "source": "web"}'] * ROWS,
    "items": [[{"sku": "a", "price": 1.5}] * (row % 3 + 1) for row in range(ROWS)],
    "input_ids": [list(range(20))] * ROWS,
    "area": ["POLYGON((" + ", ".join(["1.2345 5.6789"] * 9) + "))"] * ROWS,
    "attack_vector": ["NETWORK"] * ROWS,
    "embedding_model": ["text-embedding-3-small"] * ROWS,
    "vector_id": each(lambda x: hashlib.md5(x).hexdigest()),
    "link": [f"photos/2024/IMG_{row:05d}" for row in range(ROWS)],
}


@pytest.mark.parametrize("name", BYSTANDERS)
def test_other_columns_neither_win_nor_stop_the_run(name):
    assert chosen(**{name: BYSTANDERS[name]}).features.columns == ("tokens",)
    assert chosen(v=X.tolist(), **{name: BYSTANDERS[name]}).features.columns == ("v",)


def test_a_vector_is_used_whatever_else_its_name_says():
    assert chosen(label_embedding=X.tolist()).features.columns == ("label_embedding",)


def test_a_vector_wins_over_lists_of_many_lengths_and_says_so():
    assert chosen(v=X.tolist(), mask=RAGGED, caption=["a"] * ROWS).notes == (
        "Left out of the features: mask (its lists are of many lengths); tokens (a vector is used alone).",
    )


def test_a_readable_list_does_not_stand_in_for_an_unreadable_embedding():
    with pytest.raises(meb.InputError, match="'embedding' in the input looks like a vector"):
        chosen(box=X[:, :4].tolist(), embedding=LOOK_ALIKES["several in a row"][1])


def test_a_list_of_one_number_is_one_more_measurement():
    table = pa.table({"tokens": TOKENS, "width": X[:, :1].tolist()})
    plain = pa.table({"tokens": TOKENS, "width": X[:, 0]})
    for features in (None, ["tokens", "width"]):
        assert (meb.fit(table, features=features).score(table) == meb.fit(plain).score(plain)).all()


def test_quoted_decimals_are_measurements_and_quoted_digits_are_codes():
    choice = chosen(price=list(map(str, X[:, 0])), shop=list(map(str, TOKENS)))
    assert choice.features.columns == ("tokens", "price")
    assert "shop (digits kept as text" in choice.notes[0]


def test_the_values_of_sparse_vectors_are_refused_without_their_indices():
    with pytest.raises(meb.InputError, match=r"without their indices\. Name 'v'"):
        chosen(["v.values"], v=FORMS["spark mixed"].column())
    assert chosen(["v.values"], v=FORMS["spark dense"].column()).features.columns == ("v.values",)


def test_vector_dtype_is_refused_for_numeric_columns():
    with pytest.raises(meb.InputError, match="vector_dtype is for a vector column"):
        meb.fit(pa.table({"a": X[:, 0], "b": X[:, 1]}), vector_dtype="ubinary")


def test_what_is_left_out_is_a_warning_in_python_and_one_line_of_the_command(tmp_path, capsys):
    frame = pd.DataFrame(
        {"NO": X[:, 0], "CO": X[:, 1], "target_temp": X[:, 2], "n": range(ROWS), "site": "a"}
    )
    note = (
        "Left out of the features: target_temp (named like an id, a label or a time); site (not numbers); "
        "n (whole numbers that do not repeat, as in a row counter)."
    )
    frame.to_parquet(source := tmp_path / "in.parquet")
    for fit in (
        lambda: meb.fit(frame),
        lambda: run(frame.to_dict("records"), lambda rows: rows | meb.FitModel())[0],
        lambda: run([], lambda rows: rows.pipeline | meb.FitFiles(source, tmp_path / "model"))[0],
    ):
        with pytest.warns(meb.DataWarning) as caught:
            assert fit().features.columns == ("NO", "CO")
        assert [str(one.message) for one in caught if "Left out" in str(one.message)] == [note]
    with warnings.catch_warnings(action="error"):
        meb.fit(frame, features=["NO", "target_temp"], gamma=0.1)
    assert command("filter", "--input", source, "--output", tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert (printed.out + printed.err).count(note) == 1
    assert note in read_summary(tmp_path / "out")["notes"]


def inferred_everywhere(table, folder):
    """In memory, from files, and from batches of elements that two workers share."""
    pq.write_table(table, folder / "in.parquet", row_group_size=700)
    with warnings.catch_warnings(action="ignore"):
        source = FileInput.open(str(folder / "in.parquet"), TextOptions(), Settings(), None)
    rows, workers = table.to_pylist(), [Examples(), Examples()]
    for start in range(0, len(rows), 500):
        workers[start // 500 % 2].add(rows[start : start + 500])
    merged = Examples().merge(pickle.loads(pickle.dumps(workers)))
    choices = choose_features(table, None), infer_features(merged, (), "f", None, True)
    return {source.settings.features, *(choice.features.columns for choice in choices)}


@pytest.mark.parametrize("order", ["n", "pay", "weight", "day_of_year"])
def test_a_counter_is_left_out_in_any_order(tmp_path, order):
    rows = 4000
    columns = {
        "n": np.arange(rows) + 7,
        "with_gaps": np.sort(RNG.choice(10 * rows, rows, replace=False)),
        "day_of_year": np.arange(rows) % 1500,  # its first rows count up
        "pay": RNG.integers(0, 3_000_000, rows),
        "weight": RNG.normal(size=rows),
    }
    for table in (pa.table(columns), pa.table(columns).sort_by(order)):
        assert inferred_everywhere(table, tmp_path) == {("day_of_year", "pay", "weight")}


def test_a_counter_too_long_to_read_to_its_end_is_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "COUNTED_ROWS", 1500)
    table = pa.table({"n": RNG.choice(10**9, 3000, replace=False), "weight": RNG.normal(size=3000)})
    for ordered in (table, table.sort_by("n")):
        assert inferred_everywhere(ordered, tmp_path) == {("weight",)}


@pytest.mark.parametrize("form", ["pgvector sparsevec", "base64", "shape (1, d)"])
def test_a_vector_that_the_first_rows_lack_is_found(tmp_path, form):
    table = pa.table({"tokens": RNG.normal(size=1500 + ROWS), "v": [None] * 1500 + FORMS[form].cells})
    assert inferred_everywhere(table, tmp_path) == {("v",)}


def test_the_order_of_fields_does_not_depend_on_which_element_is_first():
    rows = [{"b": 0.5, "a": 1.5}, {"a": 0.5, "b": 1.5}]
    found = {infer_features(Examples.of(given), (), "f", None, True).features for given in (rows, rows[::-1])}
    assert len(found) == 1


def test_objects_that_are_no_arrays_are_no_vectors():
    rows = [{"handle": object(), "odd": [object()], "tokens": 1.5, "v": x} for x in X]
    assert infer_features(Examples.of(rows), (), "f", None, True).features.columns == ("v",)
    with pytest.raises(meb.InputError, match=r"'terms'.*does not say its size"):
        infer_features(Examples.of([{"tokens": 1.5, "terms": {3: 0.5}}]), (), "f", None, True)


def test_a_vector_that_the_first_lines_of_json_lack_stops_the_run(tmp_path):
    failed = [{"tokens": row % 7, "error": "timed out " * 100} for row in range(2000)]
    rows = [*failed, *({"tokens": 3, "result": {"v": x}} for x in X.tolist())]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    with pytest.raises(meb.InputError, match=r"key 'v' .* the first lines lack it"):
        FileInput.open(str(tmp_path / "a.jsonl"), TextOptions(), Settings(), None)


@pytest.mark.parametrize("blank", [None, np.nan, ""], ids=repr)
@pytest.mark.parametrize("where", ["scattered", "first"])
@pytest.mark.parametrize("share", [0.3, 0.8, 1.0])
def test_a_mostly_blank_column_is_left_out_and_named(blank, where, share):
    values = np.random.default_rng(0).normal(size=(3, 30_000))
    lacking = (np.arange(30_000) / 30_000 if where == "first" else RNG.random(30_000)) < share
    cells = [
        blank if lacks else str(x) if blank == "" else x for x, lacks in zip(values[2], lacking, strict=True)
    ]
    rows = pa.table({"a": values[0], "b": values[1], "c": cells})
    choice = choose_features(rows[:1000], None, more=lambda names: rows.select(names).to_batches(1000))
    assert choice.features.columns == (("a", "b") if share > 0.5 else ("a", "b", "c"))
    assert ("c (mostly blank)" in " ".join(choice.notes)) == (
        share == 0.8 or (share == 1 and blank is np.nan)
    )
