"""Reading JSON Lines. Each row carries its own line, so that writing it back changes nothing."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from beam_meb.errors import InputError
from beam_meb.records import cells, storage
from beam_meb.records.formats import discover
from beam_meb.records.formats.base import PIECE_BYTES, Reader, Span, Writer, even_spans, wanted
from beam_meb.records.formats.render import concatenate, content
from beam_meb.records.formats.text.json_types import coerce, first_loss, infer_fields
from beam_meb.records.formats.text.source import SAMPLE_BYTES, WHOLE, Source, as_text, cut_at, line_bounds
from beam_meb.records.formats.text.writers import LINE, JsonWriter
from beam_meb.records.reserved import ADDED, RAW, READ_ERROR

NOT_AN_OBJECT = "the line is not a JSON object"
RETRY_PARTS = 32  # a batch that pyarrow refuses is tried again in parts, so that few lines are left to Python
TYPED_FILES = 4  # whose first lines decide the types; the others add only keys
KEY_LINES = 10  # read from each of those others


@dataclass(frozen=True)
class JsonReader(Reader):
    encoding: str | None  # as the user gave it

    def split(self, file: storage.File) -> list[Span]:
        """Ranges of bytes, each moved on to the start of a line."""
        if file.size <= PIECE_BYTES or not (source := Source.open(file.path, self.encoding)).splittable:
            return [WHOLE]
        cuts = [start for start, _ in even_spans(file.size, PIECE_BYTES)[1:]]
        ends = (cut + next(source.chunks((cut, file.size), SAMPLE_BYTES)).index(b"\n") + 1 for cut in cuts)
        starts = sorted({0, *(end for end in ends if end < file.size)})
        return list(zip(starts, [*starts[1:], file.size], strict=True))

    def read(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        schema = pa.schema([self.schema.field(name) for name in wanted(self.schema.names, columns)])
        for chunk in Source.open(path, self.encoding).chunks(span):
            if not len(lines := _lines(chunk)):
                continue
            batch = _parse(lines, schema)
            if columns is None:
                batch = batch.append_column(RAW, _without_verdicts(lines) if b'"meb_' in chunk else lines)
            yield batch

    def copier(self, stream: BinaryIO, extra: pa.Schema) -> Writer:
        return JsonWriter(stream, extra, copies=True)

    def export_schema(self, *, typed: bool, invalid: bool) -> pa.Schema:
        """Invalid rows keep their whole line too, which is the evidence."""
        fields = [field.remove_metadata() for field in self.schema if not (invalid and field.name == LINE)]
        return pa.schema([*fields, (LINE, pa.string())] if invalid else fields)

    def export(self, batch: pa.RecordBatch, schema: pa.Schema, *, invalid: bool) -> list[pa.Array]:
        lines = batch.column(RAW)
        if invalid:
            return [lines if name == LINE else batch.column(name) for name in schema.names]
        if len(lines) and _parse_quickly(lines, schema, unexpected="error") is None:
            kind = pa.struct(schema)
            for path in filter(None, (first_loss(_load(line), kind) for line in lines.to_pylist())):
                raise InputError(
                    f"key {path[1:]!r} is absent from the input's first lines, or of another type there, "
                    "so another format would lose its values. Leave out --output_format."
                )
        return super().export(batch, schema, invalid=invalid)


def open_jsonl(paths: Sequence[str], encoding: str | None) -> JsonReader:
    sources = discover.each(lambda path: Source.open(path, encoding), paths)
    samples = discover.each(lambda path: sources[path].sample(), paths)
    objects: list[dict[str, Any]] = []
    for index, (path, (sample, _)) in enumerate(samples.items()):
        lines = _lines(sample)[: None if index < TYPED_FILES else KEY_LINES].to_pylist()
        found = [row for row in map(_load, lines) if row is not None]
        if lines and (not found or lines[0] in ("[", "{")):
            raise InputError(
                f"{path} is not JSON Lines, which has one object on each line. "
                "If it is one array of objects, jq -c '.[]' converts it."
            )
        objects += found
    schema = pa.schema(infer_fields(objects, complete=len(paths) == 1 and samples[paths[0]][1]))
    return JsonReader(schema, sources[paths[0]].notes, encoding)


def _lines(chunk: bytes) -> pa.Array:
    lines = pc.ascii_trim_whitespace(as_text(cut_at(chunk, line_bounds(chunk))))
    filled = pc.not_equal(lines, "")
    return lines.filter(filled) if filled.false_count else lines


def _load(line: str) -> dict[str, Any] | None:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _parse(lines: pa.Array, schema: pa.Schema) -> pa.RecordBatch:
    if (batch := _parse_quickly(lines, schema)) is not None:
        return batch
    parts = (lines[start:stop] for start, stop in even_spans(len(lines), len(lines) // RETRY_PARTS + 1))
    batches = [_parse_quickly(part, schema) or _parse_slowly(part, schema) for part in parts]
    return pa.Table.from_batches(batches).combine_chunks().to_batches()[0]


def _parse_quickly(lines: pa.Array, schema: pa.Schema, unexpected: str = "ignore") -> pa.RecordBatch | None:
    """None unless every line is one object whose values have the schema's types."""
    if pc.and_(pc.starts_with(lines, "{"), pc.ends_with(lines, "}")).false_count:
        return None
    data = content(concatenate(lines, "\n"))
    try:
        table = pyarrow.json.read_json(
            pa.py_buffer(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=unexpected),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    if table.num_rows != len(lines):
        return None
    return _batch([column.combine_chunks() for column in table.columns], schema, [None] * len(lines))


def _parse_slowly(lines: pa.Array, schema: pa.Schema) -> pa.RecordBatch:
    rows = [_load(line) for line in lines.to_pylist()]
    arrays = [pa.array([coerce((row or {}).get(f.name), f.type) for row in rows], f.type) for f in schema]
    return _batch(arrays, schema, [NOT_AN_OBJECT if row is None else None for row in rows])


def _batch(arrays: list[pa.Array], schema: pa.Schema, reasons: list[str | None]) -> pa.RecordBatch:
    whole = schema.append(pa.field(READ_ERROR, pa.string()))
    return pa.RecordBatch.from_arrays([*arrays, pa.array(reasons, pa.string())], schema=whole)


def _without_verdicts(lines: pa.Array) -> pa.Array:
    """The lines without the keys that an earlier run added."""
    keys = "|".join(sorted(ADDED))
    # Where that run left them, at the end, they are cut off and the rest of the line stays as it is.
    tail = rf'(\s*,\s*"({keys})"\s*:\s*("([^"\\]|\\.)*"|[-+.\w]+))+\s*}}$'
    lines = pc.replace_substring_regex(lines, tail, "}")
    elsewhere = cells.matches(lines, rf'"({keys})"\s*:')
    rewritten = []
    for line in lines.filter(elsewhere).to_pylist():
        row = _load(line) or {}
        kept = {key: value for key, value in row.items() if key not in ADDED}
        rewritten.append(json.dumps(kept) if len(kept) < len(row) else line)
    return pc.replace_with_mask(lines, elsewhere, pa.array(rewritten, pa.string()))
