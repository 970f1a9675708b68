"""The model file: one Avro record, with a format version and a checksum in the container's header.

Every released version must stay readable. To change the format, keep the schema as model-N.avsc, raise
VERSION, and let `decode` do without the new fields; tests/model/stored/ holds a file of each version.
"""

import hashlib
import io
import json
from dataclasses import asdict, replace
from functools import cache
from importlib import resources
from typing import Any

import fastavro
import numpy as np
from fastavro.schema import to_parsing_canonical_form
from numpy.typing import NDArray

from beam_meb.algorithm.ball import Ball, Shape
from beam_meb.algorithm.fitted import Fitted
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.group import Distribution, Group
from beam_meb.algorithm.modes.balls import Modes
from beam_meb.algorithm.scaling import Scaling
from beam_meb.algorithm.space import Projection, Space
from beam_meb.errors import InputError
from beam_meb.features.columns import Features
from beam_meb.io import storage
from beam_meb.model import label_record, model_checks
from beam_meb.settings.choices import Settings

VERSION = 3
MAX_BYTES = 512 << 20  # above any model that a fit can make
_VERSION_KEY = "beam_meb.version"
_CHECKSUM_KEY = "beam_meb.sha256"  # of the record's bytes; Avro has none of its own
_AVRO_MAGIC = b"Obj\x01"
_HEADER_BYTES = 1 << 14
_SYNC = b"beam-meb model 1"  # fixed, so that equal models are equal files

Record = dict[str, Any]


@cache
def _schema(version: int = VERSION) -> Any:
    name = "model.avsc" if version == VERSION else f"model-{version}.avsc"
    return fastavro.parse_schema(json.loads(resources.files(__package__).joinpath(name).read_text()))


def encode(fitted: Fitted, features: Features | None) -> bytes:
    projection = fitted.space.projection
    record = {
        "settings": json.dumps(fitted.settings.flat()),
        "features": list(features.columns) if features else [],
        "vector": features.vector if features else True,
        "dimensions": fitted.space.dimensions,
        "cosine": fitted.space.cosine,
        "projection": projection
        and {"scaling": _scaling_record(projection.scaling), "basis": _bytes(projection.basis, "<f4")},
        "groups": [{"key": key, **_group_record(group)} for key, group in fitted.groups.items()],
    }
    metadata = {_VERSION_KEY: str(VERSION), _CHECKSUM_KEY: _checksum(record, VERSION)}
    content = io.BytesIO()
    fastavro.writer(content, _schema(), [record], metadata=metadata, sync_marker=_SYNC)
    return content.getvalue()


def read(path: str) -> bytes:
    """A model file's content. Anything else is refused before more than its header is read.

    Raises:
        storage.ReadError: The disk or the network failed, and the same file may load at the next try.
        InputError: The file is no model. If it could not be opened, `__cause__` is the OSError.
    """
    try:
        with storage.open_file(storage.absolute(path)) as stream:
            # Nothing is parsed from the stream, so that a failed read cannot pass for a damaged file.
            start = stream.read(_HEADER_BYTES)
            if not _starts_as_a_model(start):
                raise _not_a_model(path)
            stream.seek(0, io.SEEK_END)
            size = stream.tell()
            if size > MAX_BYTES:
                raise InputError(f"{path} is {size >> 20:,} MB, and a model's limit is {MAX_BYTES >> 20} MB.")
            stream.seek(0)
            content = stream.read(size)
    except storage.ReadError:
        raise
    except OSError as error:
        cure = " Name one file: only `ingest` and TagOutliers take a glob." if storage.is_glob(path) else ""
        raise InputError(f"cannot read the model {path}: {error.strerror or error}.{cure}") from error
    if len(content) < size:
        raise storage.ReadError(f"cannot read {path}: only {len(content):,} of its {size:,} bytes arrived")
    return content


def is_model(path: str) -> bool:
    """Whether the file is, or was before some damage, a model of any version; or is empty."""
    with storage.open_file(path) as stream:
        start = stream.read(_HEADER_BYTES)
    return not start or _starts_as_a_model(start)


def _starts_as_a_model(start: bytes) -> bool:
    return start.startswith(_AVRO_MAGIC) and b"beam_meb." in start


def decode(content: bytes, name: str) -> tuple[Fitted, Features | None]:
    record = _record(content, name)
    try:
        features = Features(tuple(record["features"]), record["vector"]) if record["features"] else None
        fitted = _fitted(record)
        model_checks.check(fitted, features)
    except (ValueError, TypeError, ArithmeticError, IndexError, RecursionError) as error:
        fault = str(error)[:200].rstrip(".")
        raise InputError(f"the model {name} cannot be used: {fault}. Fit a new one.") from error
    return fitted, features


def _record(content: bytes, name: str) -> Record:
    reader, version = _open(content, name)
    try:
        # A codec or another schema could make a few bytes stand for any number of values.
        found, wanted = map(to_parsing_canonical_form, (reader.writer_schema, _schema(version)))
        if reader.codec != "null" or found != wanted:
            raise ValueError("its header is not that of a model")
        (record,) = reader
        if _checksum(record, version) != reader.metadata[_CHECKSUM_KEY]:
            raise ValueError("its checksum does not match")
    except MemoryError:
        raise
    except Exception as error:  # damaged Avro fails in a dozen ways
        raise _damaged(name) from error
    return record


def _open(content: bytes, name: str) -> tuple[Any, int]:
    try:
        reader = fastavro.reader(io.BytesIO(content))
        version = int(reader.metadata.get(_VERSION_KEY, 0))
    except Exception as error:
        raise _damaged(name) from error
    if version < 1:
        raise _not_a_model(name)
    if version > VERSION:
        raise InputError(
            f"{name} is a model of format version {version}, from a newer beam-meb; this one reads up to "
            f"version {VERSION}. Upgrade beam-meb."
        )
    return reader, version


def _not_a_model(name: str) -> InputError:
    return InputError(f"{name} is not a beam-meb model. `beam-meb fit` and `filter` write one.")


def _damaged(name: str) -> InputError:
    return InputError(f"the model {name} is damaged or cut short. Copy it again, or fit a new one.")


def _checksum(record: Record, version: int) -> str:
    content = io.BytesIO()
    fastavro.schemaless_writer(content, _schema(version), record)
    return hashlib.sha256(content.getbuffer()).hexdigest()


def _bytes(values: NDArray[Any], dtype: str = "<f8") -> bytes:
    return np.asarray(values, dtype).tobytes()


def _optional_bytes(values: NDArray[Any] | None) -> bytes | None:
    return None if values is None else _bytes(values)


def _scaling_record(scaling: Scaling) -> Record:
    unit = scaling.unit[:1] if (scaling.unit == scaling.unit[0]).all() else scaling.unit
    return {"origin": _bytes(scaling.origin), "unit": _bytes(unit)}


def _group_record(group: Group) -> Record:
    balls = [
        {
            "centre": _bytes(ball.centre),
            "radius": ball.radius,
            "directions": _bytes(ball.shape.directions, "<f4"),
            "spreads": _bytes(ball.shape.spreads),
            "rest": ball.shape.rest,
            "share": share,
        }
        for ball, share in zip(group.balls, group.shares, strict=True)
    ]
    return {
        "scaling": _scaling_record(group.scaling),
        "balls": balls,
        "gamma": asdict(group.gamma),
        "scores": _bytes(group.distribution.scores),
        "ranks": _bytes(group.distribution.ranks, "<i8"),
        "certificate": group.certificate,
        "tails": _optional_bytes(group.scaling.tails),
        "modes": group.modes and _modes_record(group.modes),
        "notes": list(group.notes),
        "labels": group.labels and label_record.to_record(group.labels),
    }


def _modes_record(modes: Modes) -> Record:
    return {
        "centres": _bytes(modes.centres, "<f4"),
        "weights": _bytes(modes.weights),
        "offsets": _bytes(modes.offsets),
        "radius": modes.radius,
        "pole": _optional_bytes(modes.pole),
        "boilerplate": _optional_bytes(modes.boilerplate),
        "copy_distance": modes.copy_distance,
        "boilerplate_factor": modes.boilerplate_factor,
    }


def _fitted(record: Record) -> Fitted:
    projection = record["projection"] and Projection(
        _scaling(record["projection"]["scaling"]),
        np.frombuffer(record["projection"]["basis"], "<f4").reshape(record["dimensions"], -1),
    )
    groups = {group["key"]: _group(group) for group in record["groups"]}
    if len(groups) < len(record["groups"]):
        raise ValueError("it holds a group twice")
    return Fitted(
        Settings.from_flat(**json.loads(record["settings"])),
        Space(record["dimensions"], record["cosine"], projection),
        groups,
    )


def _scaling(record: Record) -> Scaling:
    origin = np.frombuffer(record["origin"], "<f8")
    return Scaling(origin, np.broadcast_to(np.frombuffer(record["unit"], "<f8"), origin.shape))


def _group(record: Record) -> Group:
    """Format 1 has no tails, modes, notes or labels."""
    scaling, tails, modes = _scaling(record["scaling"]), record.get("tails"), record.get("modes")
    balls, labels = tuple(map(_ball, record["balls"])), record.get("labels")
    return Group(
        scaling if tails is None else replace(scaling, tails=np.frombuffer(tails, "<f8").reshape(2, -1)),
        balls,
        tuple(ball["share"] for ball in record["balls"]),
        GammaEstimate(**{**record["gamma"], "shares": tuple(record["gamma"]["shares"])}),
        Distribution(np.frombuffer(record["scores"], "<f8"), np.frombuffer(record["ranks"], "<i8")),
        record["certificate"],
        modes and _modes(modes),
        tuple(record.get("notes", ())),
        labels and label_record.from_record(labels, balls[0].shape),
    )


def _modes(record: Record) -> Modes:
    weights, offsets = (np.frombuffer(record[name], "<f8") for name in ("weights", "offsets"))
    centres = np.frombuffer(record["centres"], "<f4").reshape(len(weights), -1)
    pole = None if record["pole"] is None else np.frombuffer(record["pole"], "<f8")
    repeated = (
        np.frombuffer(record["boilerplate"], "<f8").reshape(-1, centres.shape[1])
        if record["boilerplate"]
        else None
    )
    factor = record.get("boilerplate_factor", 2.0)  # which is fixed in format 2
    return Modes(centres, weights, offsets, record["radius"], pole, repeated, record["copy_distance"], factor)


def _ball(record: Record) -> Ball:
    centre, spreads = np.frombuffer(record["centre"], "<f8"), np.frombuffer(record["spreads"], "<f8")
    directions = np.frombuffer(record["directions"], "<f4").reshape(len(centre), len(spreads))
    return Ball(centre, Shape(directions, spreads, record["rest"]), record["radius"])
