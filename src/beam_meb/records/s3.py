"""The part of Beam's FileSystems that `storage` uses, mended for S3.

Beam's own makes a new client for every call, which takes far longer than the call; it cannot write an empty
file; and some of its errors are no OSError.
"""

import contextlib
import io
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from apache_beam.io.aws.clients.s3.messages import S3ClientError
from apache_beam.io.aws.s3io import S3IO
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions, S3Options


class S3Files:
    match = staticmethod(FileSystems.match)
    delete = staticmethod(FileSystems.delete)

    def __init__(self) -> None:
        options = FileSystems.get_filesystem("s3://")._options or {}
        if isinstance(options, PipelineOptions):
            view = options.view_as(S3Options)
            options = {name: getattr(view, name) for name in dir(view) if name.startswith("s3_")}
        self._io = _connect(**{name: value for name, value in options.items() if name.startswith("s3_")})

    def exists(self, url: str) -> bool:
        with _os_errors():
            return bool(url.removeprefix("s3://").partition("/")[2] and self._io.exists(url))

    def open(self, url: str, **_: Any) -> Any:
        with _os_errors():
            return self._io.open(url, "rb")

    def create(self, url: str, **_: Any) -> Any:
        with _os_errors():
            return _Upload(self._io.open(url, "wb").detach())

    def rename(self, sources: list[str], targets: list[str]) -> None:
        with _os_errors():
            for source, target in zip(sources, targets, strict=True):
                self._io.rename(source, target)


@lru_cache(maxsize=1)
def _connect(**options: Any) -> Any:
    return S3IO(options=options)


class _Upload(io.BufferedWriter):
    def close(self) -> None:
        with _os_errors():
            if not self.closed and not self.tell():
                raw: Any = self.raw
                raw._uploader._write_to_s3(b"")  # S3 refuses an upload that has no part
            super().close()


@contextlib.contextmanager
def _os_errors() -> Iterator[None]:
    try:
        yield
    except S3ClientError as error:
        raise OSError(error.message) from error
