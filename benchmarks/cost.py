"""What each pass costs for one bundle of 768-dimensional rows, and so for a billion of them.

python -m benchmarks.cost
"""

import pickle
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from beam_meb.algorithm.dataset_stats import DatasetStats, StatsAccumulator
from beam_meb.algorithm.fitted import Fitted
from beam_meb.algorithm.search import LayerAccumulator, begin
from beam_meb.algorithm.summaries.topk import exact_bins
from beam_meb.algorithm.tree.layer import Layer
from beam_meb.features.columns import Features
from beam_meb.features.rows import Selection
from beam_meb.features.tagging import Tags
from beam_meb.io.commit.output_folder import OutputFolder
from beam_meb.io.commit.shards import Destination
from beam_meb.io.formats import Split, open_dataset
from beam_meb.model.model import Model
from beam_meb.settings.choices import Settings
from beam_meb.workers.tagging import Tagger
from beam_meb.workers.threads import one_blas_thread
from benchmarks.speed import WORK, Data

BILLION = 10**9
BUNDLE = Data(200_000, 768)
BUNDLES = BILLION // BUNDLE.rows
SELECTION = Selection(Features(("embedding",), vector=True))
BIN_BYTES, KEY_BYTES = 16, 8


class Cost(NamedTuple):
    seconds: float  # of a core, for the bundle
    broadcast: int  # bytes, as are the others
    shuffled: int
    accumulator: int

    def row(self, name: str) -> str:
        times = f"{self.seconds / BUNDLE.rows * 1e6:.1f} µs | {self.seconds * BUNDLES / 3600:.1f}"
        sizes = [f"{size / 1e6:.2f} MB" for size in (self.broadcast, self.shuffled)]
        total = f"{self.shuffled * BUNDLES / 1e9:.1f} GB | {self.accumulator / 1e6:.0f} MB"
        return f"| {name} | {times} | {' | '.join(sizes)} | {total} |"


def size(value: Any) -> int:
    return len(pickle.dumps(value))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    with one_blas_thread():
        result = work()
    return time.process_time() - began, result


def fullest(layer: Layer, dimensions: int) -> int:
    """A summary's bytes once its histograms and its sample are at their capacities."""
    sampled = layer.sample_size * (4 * dimensions + KEY_BYTES)
    return (layer.bins + layer.distribution_bins) * BIN_BYTES + sampled + layer.candidates.moves.nbytes


def tag_bundle(to: Destination, splits: list[Split], model: Model) -> int:
    """Returns the bytes that the bundle sends on."""
    tagger = Tagger(model, SELECTION, to)
    for split in splits:
        tagger.add([(0, split)])
    return size(tagger.finish())


def passes(bundle: Data, rows: int) -> dict[str, Cost]:
    """Each pass over one bundle of a job that has so many rows."""
    dataset, settings = open_dataset(str(bundle.path())), Settings()
    splits = dataset.split(dataset.files[0])

    def one_pass(taker: StatsAccumulator | LayerAccumulator) -> Any:
        for batch in (batch for split in splits for batch in split.read(["embedding"])):
            for block in SELECTION.read(batch).blocks():
                taker.add(block)
        return taker.finish()

    def layer(search: Any, **at_full_size: int) -> tuple[Cost, Any]:
        """The cost, with the layer set as all the rows would set it; and this bundle's own summary."""
        large = replace(search, layer=replace(search.layer, **at_full_size))
        seconds, sent = timed(lambda: one_pass(LayerAccumulator(stats, {None: large})))
        cost = Cost(seconds, size((stats, large)), size(sent), fullest(large.layer, bundle.dimensions))
        return cost, one_pass(LayerAccumulator(stats, {None: search}))[None]

    seconds, (row_counts, samples) = timed(lambda: one_pass(StatsAccumulator(settings)))
    costs = {"Sample": Cost(seconds, 0, size((row_counts, samples)), size(samples))}
    stats = replace(DatasetStats.of(settings, row_counts, named_columns=()), rows=rows)
    search: Any = begin(stats, None, *samples.values())
    costs["Layer 1"], summary = layer(search, rows=rows)
    search = search.advance(stats, summary)
    costs["Layer 2"], summary = layer(search, bins=exact_bins(rows, rows, len(search.layer.candidates)))
    model = Model(Fitted.of(stats, [(None, search.finish(stats, summary))]), SELECTION.columns)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        to = Destination(dataset, OutputFolder(folder), "parquet", Tags())
        seconds, sent = timed(lambda: tag_bundle(to, splits, model))
    return costs | {"Tag": Cost(seconds, size(model), sent, sent)}


def main() -> None:
    WORK.mkdir(parents=True, exist_ok=True)
    print("| Pass | A row | Core-hours | Broadcast | Shuffled by a bundle | By all | Largest accumulator |")
    for name, cost in passes(BUNDLE, BILLION).items():
        print(cost.row(name))


if __name__ == "__main__":
    main()
