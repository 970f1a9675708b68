"""The command's head start: its worker processes sample the input and learn from it while Beam is imported.

Both the import and the learning use one core, so each would leave the others idle. The job, which is built
afterwards, finds the opened input and the first frontier here.
"""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from beam_meb.algorithm.summaries.merging import merge, merge_by_key
from beam_meb.io import storage
from beam_meb.io.formats import TextOptions
from beam_meb.report.review import Review
from beam_meb.transforms.files.fit_choices import FitChoices
from beam_meb.transforms.files.inputs import FileInput
from beam_meb.workers import fitting, pool
from beam_meb.workers.fitting import STATS_KEY, Context, Entry, SamplePass
from beam_meb.workers.reading import PackBlocks, list_files, to_packs


@dataclass
class _Started:
    opened: tuple[FileInput, Review | None] | None = None
    frontier: Future[list[Entry]] | None = None


_started = _Started()


def begin(arguments: dict[str, Any]) -> None:
    """Begin, in the pool, the fit of the FilterFiles or FitFiles that will get these arguments."""
    text = TextOptions(**{f.name: arguments[f.name] for f in fields(TextOptions) if f.name in arguments})
    output = storage.absolute(arguments["output"]).rstrip("/") if "output" in arguments else None
    _started.opened = source, review = FitChoices(arguments).open(arguments["input"], text, output)
    # These need temporary files, and the output folder that holds those has not been checked yet.
    if not source.decodes_slowly and not source.settings.group_by and not review:
        _started.frontier = ThreadPoolExecutor(1).submit(_first_frontier, source)


def opened() -> tuple[FileInput, Review | None] | None:
    return _started.opened


def is_sampling() -> bool:
    return _started.frontier is not None


def wait_for_frontier(_: Any) -> Iterable[Entry]:
    assert _started.frontier is not None
    return _started.frontier.result()


def _first_frontier(source: FileInput) -> list[Entry]:
    """The steps of SeedFromSample."""
    settings, selection = replace(source.settings, features=None), source.selection
    packs = pool.flat_map(to_packs, list_files(source.dataset), source.dataset.without_files())
    sources = (PackBlocks(pack, selection) for pack in packs)
    parts = pool.share(partial(SamplePass, settings, Context()), sources, in_turn=True)
    row_counts, samples = merge([part[0] for part in parts]), merge_by_key([part[1] for part in parts])
    del parts
    stats = fitting.dataset_stats((STATS_KEY, row_counts), settings, [selection], Context())
    return [stats, *pool.flat_map(fitting.learn, samples.items(), dict([stats]), None, Context())]
