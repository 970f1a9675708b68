"""Files by path or URL. A URL such as gs:// or s3:// goes through Beam's FileSystems.

Local paths use the standard library, so that opening a model in a notebook does not import Beam.
"""

import contextlib
import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_WILDCARD = re.compile(r"[*?\[]")


class File(NamedTuple):
    path: str
    size: int
    modified: float  # seconds since the epoch


def is_url(path: str) -> bool:
    return _URL.match(path) is not None


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def absolute(path: str) -> str:
    """The path as a worker with another working directory would need it."""
    return path if is_url(path) else os.path.abspath(Path(path).expanduser())  # noqa: PTH100 (keep links)


def exists(path: str) -> bool:
    """Whether `path` is a file."""
    return bool(_filesystems().exists(path)) if is_url(path) else Path(path).is_file()


def find(pattern: str) -> list[File]:
    """The file, all files under the folder, or all files that match the glob; sorted by path."""
    if is_url(pattern):
        return _find_remote(pattern)
    literal = Path(pattern).exists()  # a real name may hold brackets
    matches = [Path(p) for p in ([pattern] if literal else glob.glob(pattern, recursive=True))]  # noqa: PTH207
    files = set()
    for path in (path for match in matches for path in (match.rglob("*") if match.is_dir() else [match])):
        with contextlib.suppress(FileNotFoundError):  # renamed since it was listed
            if path.is_file():
                status = path.stat()
                files.add(File(str(path), status.st_size, status.st_mtime))
    return sorted(files)


def _find_remote(pattern: str) -> list[File]:
    inside = join(pattern, "**")
    patterns = [inside] if pattern.endswith("/") else [pattern, inside]
    if not _WILDCARD.search(pattern) and not pattern.endswith("/") and exists(pattern):
        patterns = [pattern]
    found = (entry for match in _filesystems().match(patterns) for entry in match.metadata_list)
    files = {File(e.path, e.size_in_bytes, e.last_updated_in_seconds) for e in found}
    return sorted(file for file in files if not file.path.endswith("/"))


def open_file(path: str) -> BinaryIO:
    """Open for reading: seekable, and never decompressed."""
    if is_url(path):
        return cast(BinaryIO, _filesystems().open(path, compression_type="uncompressed"))
    return Path(path).open("rb")


def create(path: str) -> BinaryIO:
    """Open for writing, making the folders on the way."""
    if is_url(path):
        return cast(BinaryIO, _filesystems().create(path, compression_type="uncompressed"))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path).open("wb")


def write_whole(path: str, content: bytes) -> None:
    """Write so that a reader, even after a kill, finds the old file or the new one and never a part."""
    folder, _, name = absolute(path).rpartition("/")
    draft = join(folder, f".{name}.{uuid.uuid4().hex}.tmp")
    try:
        with naming(path):
            with create(draft) as stream:
                stream.write(content)
            rename(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            delete(draft)
        raise


@contextlib.contextmanager
def naming(path: str) -> Iterator[None]:
    """Put the file's name into a failed write's error; "No space left on device" comes without one."""
    try:
        yield
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error


def rename(source: str, target: str) -> None:
    """Move a file, replacing the target."""
    if is_url(source):
        _filesystems().rename([source], [target])
    else:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        Path(source).replace(target)


def delete(path: str) -> None:
    """Remove a file, if it is there."""
    if not is_url(path):
        Path(path).unlink(missing_ok=True)
    elif exists(path):
        _filesystems().delete([path])


def delete_folder(folder: str) -> None:
    """Remove a folder and all that is in it, if it is there."""
    if not is_url(folder):
        shutil.rmtree(folder, ignore_errors=True)
    elif files := find(join(folder, "")):
        _filesystems().delete([file.path for file in files])


def _filesystems() -> Any:
    from apache_beam.io.filesystems import FileSystems

    return FileSystems
