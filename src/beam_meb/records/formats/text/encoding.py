"""Which encoding a text file is in."""

import codecs
import re

from beam_meb.errors import InputError

UTF8 = "utf-8"
WESTERN = "cp1252"
BINARY_SHARE = 0.02  # of control characters; random bytes have five times as many, and text has none
CHAOS_MARGIN = 0.05  # the detector cannot tell Latin code pages apart by less

_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: UTF8,
}
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1258)),
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
]
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
# Each byte that failed to decode, as Windows-1252 reads it (or Latin-1, for its five gaps).
_STRAYS = {
    0xDC00 + octet: bytes([octet]).decode(WESTERN, "ignore") or chr(octet) for octet in range(128, 256)
}


def checked(encoding: str) -> str:
    """The canonical name of an encoding that the user gave."""
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"encoding {encoding!r} is unknown. Give one such as utf-8 or cp1252.") from None
    return codecs.lookup(encoding).name.removesuffix("-sig")


def detect(start: bytes, given: str | None, path: str) -> tuple[str, bool]:
    """The encoding of a file that starts with these bytes, and whether it is a guess."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding, False
    if given:
        return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(given, given), False
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be", True
    if len(start) - len(start.translate(None, _CONTROLS)) > max(1, BINARY_SHARE * len(start)):
        raise InputError(f"{path} is not text, Parquet, Avro or .npy. Convert it to one of them.")
    if start.isascii():
        return UTF8, False
    text = codecs.getincrementaldecoder(UTF8)("replace").decode(start)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if 2 * text.count("\N{REPLACEMENT CHARACTER}") <= beyond_ascii:
        return UTF8, False
    return _code_page(start), True


def _code_page(start: bytes) -> str:
    import charset_normalizer

    # Columns of digits would drown the few words that tell.
    words = b" ".join(word for word in re.split(rb"[\x00-\x2f;]+", start) if not word.isascii())
    found = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES, preemptive_behaviour=False)
    best = found.best()
    if best is None:
        return WESTERN
    latin = 2 * len(words.decode("ascii", "ignore")) > len(words)  # accents stand among plain letters
    western = [match.chaos for match in found if WESTERN in match.could_be_from_charset]
    return WESTERN if latin and western and western[0] <= best.chaos + CHAOS_MARGIN else best.encoding


def mend(text: str) -> str:
    """Text decoded with "surrogateescape", with its stray bytes read as Windows-1252."""
    return text.translate(_STRAYS) if re.search("[\udc80-\udcff]", text) else text
