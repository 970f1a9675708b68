"""A job's output folder. Results are staged beside it and moved in at the end, with `_SUCCESS` last.

The moves are listed in a journal first. So a retry can finish them, and after a kill the next run can undo
them: the folder never keeps a mixture of two runs, and a failed run never costs the previous results.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from beam_meb.errors import InputError
from beam_meb.records import storage

SUCCESS, MODEL, SUMMARY, REPORT = "_SUCCESS", "model.avro", "summary.json", "report.html"
STAGING = ".beam-meb-"  # hidden, so readers of the folder pass over it
REMOTE_MOVES = 32  # at once: in a bucket a move is a copy, and mostly waiting

_OWN = re.compile(
    "|".join(map(re.escape, [SUCCESS, MODEL, SUMMARY, REPORT]))
    + r"|(inliers|outliers|invalid)/part-\d{5,}-\d{5,}\.[a-z]+"
)
_JOURNAL, _PREVIOUS = "journal.json", "previous"

Move = tuple[str, str]  # from, to; within the folder


def shard_name(output: str, file: int, piece: int, extension: str) -> str:
    return f"{output}/part-{file:05d}-{piece:05d}{extension}"


def is_result(path: str, folder: str) -> bool:
    return _OWN.fullmatch(path.removeprefix(storage.join(folder, ""))) is not None


@dataclass(frozen=True)
class OutputFolder:
    path: str
    staging: str = field(default_factory=lambda: STAGING + uuid.uuid4().hex[:12])  # this run's own folder

    def prepare(self, overwrite: bool, inputs: Iterable[str]) -> None:
        """Before the job: undo a killed run's moves, and refuse a folder that cannot take the results."""
        if storage.exists(self.path):
            raise InputError(f"the output {self.path} is a file. Name a folder.")
        for name in self._names():
            if name.startswith(STAGING) and name.endswith(f"/{_JOURNAL}"):
                OutputFolder(self.path, name.partition("/")[0])._undo()
        results = self._results()
        own = {_identity(self.full(name)) for name in results}
        for path in inputs if own else ():
            if _identity(path) in own:
                raise InputError(f"the input {path} would be replaced by the results. Name another output.")
        if results and not overwrite:
            raise InputError(f"{self.path} already holds results. Name another output, or add --overwrite.")
        try:
            self.stage(b"")  # fail now, not after the fit
        except OSError as error:
            raise InputError(f"cannot write in {self.path}: {error.__cause__ or error}.") from error

    def full(self, name: str) -> str:
        return storage.join(self.path, name)

    def new_draft(self) -> str:
        """A name that no other attempt writes to. A failed attempt's drafts are never moved in."""
        return f"{self.staging}/{uuid.uuid4().hex}"

    def stage(self, content: bytes) -> str:
        draft = self.new_draft()
        with storage.naming(self.full(draft)), storage.create(self.full(draft)) as stream:
            stream.write(content)
        return draft

    def commit(self, shards: Sequence[Move], documents: dict[str, bytes]) -> None:
        """Replace the previous results with these. Calling it again after any interruption is safe."""
        if not self._committed():
            if not storage.exists(self._journal):
                if lost := {draft for draft, _ in shards}.difference(self._names()):
                    raise OSError(f"{self.full(lost.pop())} is gone. Do all workers share its file system?")
                documents = {**documents, SUCCESS: self.staging.encode()}
                publish = [*shards, *((self.stage(content), name) for name, content in documents.items())]
                aside = [(name, f"{self.staging}/{_PREVIOUS}/{name}") for name in self._results()]
                storage.write_whole(self._journal, json.dumps([aside, publish]).encode())
            try:
                self._redo()
            except OSError:
                self._undo()
                raise
        for staging in {name.partition("/")[0] for name in self._names() if name.startswith(STAGING)}:
            storage.delete_folder(self.full(staging))

    def abandon(self) -> None:
        """After a failed job: leave the folder as it was."""
        with contextlib.suppress(OSError):
            if storage.exists(self._journal):
                self._undo()
            storage.delete_folder(self.full(self.staging))
            if not storage.is_url(self.path):
                Path(self.path).rmdir()  # only if nothing else is there

    @property
    def _journal(self) -> str:
        return self.full(f"{self.staging}/{_JOURNAL}")

    def _names(self) -> list[str]:
        prefix = storage.join(self.path, "")
        if not storage.is_url(self.path) and not Path(self.path).is_dir():
            return []
        return [file.path.removeprefix(prefix) for file in storage.find(prefix)]

    def _results(self) -> list[str]:
        """Our own files, `_SUCCESS` first. Whatever else is in the folder is the user's, and stays."""
        return sorted(filter(_OWN.fullmatch, self._names()), key=lambda name: name != SUCCESS)

    def _committed(self) -> bool:
        return (
            storage.exists(self.full(SUCCESS)) and storage.read(self.full(SUCCESS)) == self.staging.encode()
        )

    def _redo(self) -> None:
        aside, publish = json.loads(storage.read(self._journal))
        present = set(self._names())
        self._move([move for move in aside if move[1] not in present])
        self._move([move for move in publish if move[0] in present])

    def _undo(self) -> None:
        if not self._committed():
            aside, publish = json.loads(storage.read(self._journal))
            present = set(self._names())
            self._move([(name, draft) for draft, name in publish if draft not in present and name in present])
            self._move([(previous, name) for name, previous in reversed(aside) if previous in present])
        storage.delete(self._journal)

    def _move(self, moves: Sequence[Move]) -> None:
        """Only the first and the last keep their turn, since `_SUCCESS` is one of those."""
        if not storage.is_url(self.path) or len(moves) <= 2:
            for move in moves:
                self._move_one(move)
            return
        self._move_one(moves[0])
        with ThreadPoolExecutor(REMOTE_MOVES) as threads:
            list(threads.map(self._move_one, moves[1:-1]))
        self._move_one(moves[-1])

    def _move_one(self, move: Move) -> None:
        with storage.naming(self.full(move[1])):
            storage.rename(self.full(move[0]), self.full(move[1]))


def _identity(path: str) -> str:
    return path if storage.is_url(path) else str(Path(path).resolve())
