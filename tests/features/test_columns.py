import datetime

import pandas as pd
import pyarrow as pa
import pytest

from beam_meb.errors import InputError
from beam_meb.features.columns import Features, find_column
from beam_meb.features.inference import choose_features


def inferred(columns, **options):
    return choose_features(pa.table(columns), None, **options).features.columns


@pytest.mark.parametrize("rows", [0, 1])
def test_one_vector_column_wins(rows):
    table = pa.table({"price": [1.5], "tags": [["a"]], "tag_ids": [[1]], "meta": [{"embedding": [1.0]}]})
    assert choose_features(table[:rows], None).features == Features(("meta.embedding",), vector=True)


def test_a_list_of_numbers_in_quotes_is_a_vector_but_one_of_codes_is_not():
    assert inferred({"codes": [["12", "7"]], "v": [["0.5", "-1.5"]]}) == ("v",)


def test_several_vector_columns_are_listed():
    with pytest.raises(InputError, match="several vector columns: 'a', 'b'"):
        inferred({"a": [[1.0, 3.0]], "b": ["[1, 2]"]})


@pytest.mark.parametrize(
    "name",
    ["id", " ID ", "user_id", "userId", "Label", "class", "is_fraud", "Unnamed: 0", "meb_score", "y", "ts"],
)
def test_ids_and_labels_are_not_features(name):
    assert inferred({name: [1], "width": [2], "body mass index": [3.0]}) == ("width", "body mass index")


def test_y_beside_x_is_a_coordinate():
    assert inferred({"x": [1], "y": [2]}) == ("x", "y")


def test_counters_times_flags_codes_and_excluded_columns_are_not_features():
    columns = {"n": range(30, 0, -1), "at": [datetime.date.min] * 30, "flag": [True] * 30, "sku": ["12"] * 30}
    assert inferred(columns | {"Shop": [1] * 30, "a": [0.5] * 30}, exclude=["shop"]) == ("a",)


def test_a_pandas_index_is_not_a_feature():
    table = pa.Table.from_pandas(pd.DataFrame({"sensor": [5, 9], "a": [1.0, 2.0]}).set_index("sensor"))
    assert choose_features(table, None).features.columns == ("a",)


def test_text_columns_count_when_mostly_numbers_and_not_padded():
    columns = {
        "a": ["1", "2.5", "x", "4"],
        "b": ["NA", "", "3", "5"],
        "agent": ["007", "12", "9", "8"],
        "name": ["p", "q", "1", "r"],
    }
    assert inferred(columns) == ("a", "b")


def test_nothing_to_infer():
    with pytest.raises(InputError, match=r"f\.csv has no vector column.*'id', 'name'"):
        inferred({"id": [1], "name": ["a"]}, where="f.csv")


def test_names_match_but_for_spaces_and_case_and_may_be_anything():
    table = pa.table({" Width ": [1], "id": [2], "a": [3], "A": [4]})
    assert choose_features(table, ["width", "ID", "A"]).features == Features(
        (" Width ", "id", "A"), vector=False
    )
    with pytest.raises(InputError, match="could be any of 'a', 'A'"):
        find_column(table.schema, " a", "f")


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (["embeding"], r"column 'embeding' is not in f\. Did you mean 'embedding'\?"),
        (["embedding", "a"], "name it alone"),
        (["a", "A"], "'a' twice"),
        (["day"], "holds date32"),
        ([], "is empty"),
    ],
)
def test_wrong_names(wanted, message):
    table = pa.table({"embedding": [[1.0, 2.0]], "a": [1], "day": [datetime.date.min]})
    with pytest.raises(InputError, match=message):
        choose_features(table, wanted, where="f")
