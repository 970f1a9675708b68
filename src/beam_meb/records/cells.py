"""Numbers and vectors that are written as text."""

import pyarrow as pa
import pyarrow.compute as pc

# How pandas, R, spreadsheets and databases write "no value", in lower case.
MISSING = pa.array(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "\\n", "-", "?", "."])
NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity|nan))"
BRACKETED = r"(?s)^[\[({].*[\])}]$"  # Python, JSON and NumPy; tuples; PostgreSQL arrays


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind))


def is_list(kind: pa.DataType) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    )


def plain(array: pa.Array) -> pa.Array:
    """The same values without an extension type, a dictionary or a view around them."""
    if isinstance(array, pa.ExtensionArray):
        return plain(array.storage)
    if isinstance(array, pa.DictionaryArray):
        return plain(array.dictionary_decode())
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array


def tidy(text: pa.Array) -> pa.Array:
    """Cells without surrounding spaces, and null where they say that there is no value."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.ascii_lower(text), MISSING), pa.scalar(None, text.type), text)


def matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.fill_null(pc.match_substring_regex(text, pattern), False)


def parse_numbers(text: pa.Array) -> pa.Array:
    """Float64, with null for a cell that is not a number."""
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_trim_whitespace(text), "\N{MINUS SIGN}", "-")
        return pc.if_else(matches(text, f"^{NUMBER}$"), text, pa.scalar(None, text.type)).cast(pa.float64())


def split_vectors(text: pa.Array) -> pa.Array:
    """Cells such as "[0.1, 0.2]" or "[0.1 0.2]" as lists of text, with null for a missing one."""
    inner = pc.utf8_trim(tidy(text), "[](){} \t\r\n,")
    # Splitting at each comma keeps the gap in "[1,,2]", which must not pass for a shorter vector.
    for separator in (";", ","):
        has = pc.match_substring(inner, separator)
        if pc.all(has).as_py():
            return _split_at(inner, separator)
    spaced = pc.replace_substring_regex(inner, r"\s*[,;]\s*|\s+", ",")
    return _split_at(spaced, ",")


def _split_at(text: pa.Array, separator: str) -> pa.Array:
    lists = pc.split_pattern(pc.replace_substring(text, separator + " ", separator), separator)
    return pc.if_else(pc.equal(text, ""), pa.scalar([], lists.type), lists)
