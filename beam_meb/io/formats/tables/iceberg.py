"""An Iceberg table's current snapshot, by the pyiceberg library, without a catalog."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NoReturn

import pyarrow as pa
import pyarrow.compute as pc
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.serializers import FromByteStream
from pyiceberg.table import StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from beam_meb.errors import InputError
from beam_meb.io import storage
from beam_meb.io.formats import compression
from beam_meb.io.formats.base import reading
from beam_meb.io.formats.parquet import nested
from beam_meb.io.formats.parquet.batches import read_batches
from beam_meb.io.formats.parquet.file import opened
from beam_meb.io.formats.parquet.spans import filled
from beam_meb.io.formats.tables.projection import Column, field_id
from beam_meb.io.formats.tables.snapshot import LiveFile, Snapshot, as_path, packed, reading_log, unsupported

_VERSION = re.compile(r"metadata/v?(\d+)[-.]([^/]*\.)?metadata\.json(\.gz)?")
_CURE = "Give the .metadata.json file that your catalog names as the input."


def latest(root: str, found: Sequence[storage.File]) -> Snapshot:
    """`found` is all that lies under the table's `root`, or else one metadata file."""
    with reading_log(root, "pyiceberg"):
        path = found[0].path if len(found) == 1 else _newest(root, found)
        metadata = _metadata(path)
        files = _Files(root, metadata.location)
        table = StaticTable((root,), metadata, path, files, NoopCatalog("beam-meb"))
        try:
            tasks = list(table.scan().plan_files())
        except ValueError as error:
            if "equality delete" in str(error):
                raise unsupported(root, "equality deletes") from error
            raise
        for task in tasks:
            if task.file.file_format != "PARQUET":
                raise unsupported(root, f"data files in {task.file.file_format.value}")
        names = dict(_mapped_names(table.name_mapping() or ()))
        columns = tuple(
            Column.of(field, lambda own: (field_id(own), names.get(field_id(own), ())))
            for field in schema_to_pyarrow(table.schema())
        )
        by_id = {own.id: own for column in columns for own in column.walk() if own.id is not None}
        initial = {id_: table.schema().find_field(id_).initial_default for id_ in by_id}
        defaults = _constants({id_: value for id_, value in initial.items() if value is not None}, by_id)
        specs, deleted = table.specs(), _deleted(tasks, files, root)
        partitions = [_constants(_partition(specs[task.file.spec_id], task.file), by_id) for task in tasks]
        keys = [
            by_id[f.source_id].key for f in table.spec().fields if _is_identity(f) and f.source_id in by_id
        ]
    live = [
        LiveFile(
            storage.File(files.located(task.file.file_path), task.file.file_size_in_bytes, 0),
            defaults | own,
            deleted.get(task.file.file_path, b""),
        )
        for task, own in zip(tasks, partitions, strict=True)
    ]
    shared = tuple(key[0] for key in keys if len(key) == 1 and all(key in own for own in partitions))
    note = f"{root} is an Iceberg table, read as of {path.rpartition('/')[2]}."
    note += " If your catalog names another metadata file, give that as the input." * (len(found) > 1)
    return Snapshot(columns, shared, live, note)


def _newest(root: str, found: Sequence[storage.File]) -> str:
    """Only a catalog knows the current metadata file. It has the highest number, unless a commit failed."""
    versions = defaultdict(list)
    for file in found:
        if match := _VERSION.fullmatch(file.path.removeprefix(f"{root}/")):
            versions[int(match[1])].append(file.path)
    if not versions:
        raise InputError(f"the metadata files of the Iceberg table {root} are not numbered. {_CURE}")
    newest, *rivals = versions[max(versions)]
    if rivals:
        raise InputError(f"either of {newest} and {rivals[0]} may be the table's current state. {_CURE}")
    # A table that was dropped and made again leaves its files behind, perhaps with higher numbers.
    repeated = next((paths for _, paths in sorted(versions.items()) if len(paths) > 1), [])
    compared = {newest, *versions[min(versions)], *repeated}
    if len({_metadata(path).table_uuid for path in compared}) > 1:
        raise InputError(f"{root} holds several Iceberg tables, such as one that was dropped. {_CURE}")
    return newest


def _metadata(path: str) -> Any:
    with storage.open_file(path) as stream, compression.decompressed(stream) as content:
        return FromByteStream.table_metadata(content)


def _mapped_names(mapping: Any) -> Iterator[tuple[int | None, tuple[str, ...]]]:
    for field in mapping:
        yield field.field_id, tuple(field.names)
        yield from _mapped_names(field.fields)


def _is_identity(field: Any) -> bool:
    return isinstance(field.transform, IdentityTransform)


def _partition(spec: Any, file: Any) -> dict[int, Any]:
    return {
        field.source_id: file.partition[at] for at, field in enumerate(spec.fields) if _is_identity(field)
    }


def _constants(values: dict[int, Any], columns: dict[int, Column]) -> dict[nested.Key, pa.Array]:
    own = [(columns[id_], value) for id_, value in values.items() if id_ in columns]
    return {column.key: pa.array([value], column.field.type) for column, value in own}


def _deleted(tasks: Sequence[Any], files: "_Files", root: str) -> dict[str, bytes]:
    """The rows that position deletes and deletion vectors mark, by their file's location in the log."""
    deleted: dict[str, bytes] = {}
    targets = defaultdict(set)
    for task in tasks:
        for deletes in task.delete_files:
            targets[deletes.file_path, deletes.file_format.value].add(task.file.file_path)
    for (location, format), own in targets.items():
        if format not in ("PARQUET", "PUFFIN"):
            raise unsupported(root, f"delete files in {format}")
        with reading(path := files.located(location)):
            for target, positions in _in_puffin(path) if format == "PUFFIN" else _in_parquet(path):
                if target in own:
                    deleted[target] = packed(positions.cast(pa.int64()).to_numpy(), deleted.get(target, b""))
    return deleted


def _in_puffin(path: str) -> Iterator[tuple[str, pa.ChunkedArray]]:
    for vector in deletion_vectors_from_puffin_file(PuffinFile(storage.read(path))):
        yield vector.referenced_data_file, vector.to_vector()


def _in_parquet(path: str) -> Iterator[tuple[str, pa.Array]]:
    with opened(path) as source:
        groups = filled(source, (0, source.metadata.num_row_groups))
        for batch in read_batches(source, groups, ["file_path", "pos"]):
            targets = batch["file_path"].cast(pa.string())
            for target in targets.unique():
                yield target.as_py(), batch["pos"].filter(pc.equal(targets, target))


class _Files(FileIO):
    """pyiceberg's way to our storage. The log has full paths, which are wrong once a table is copied."""

    def __init__(self, root: str, location: str) -> None:
        super().__init__()
        self._root, self._location = root, storage.join(as_path(location), "")

    def located(self, location: str) -> str:
        path = as_path(location)
        return (
            f"{self._root}/{path.removeprefix(self._location)}" if path.startswith(self._location) else path
        )

    def new_input(self, location: str) -> InputFile:
        return _File(self.located(location))

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError("an input table is never changed")

    delete = new_output


class _File(InputFile):
    def __len__(self) -> int:
        return storage.find(self.location)[0].size

    def exists(self) -> bool:
        return storage.exists(self.location)

    def open(self, seekable: bool = True) -> BinaryIO:
        return storage.open_file(self.location)
