"""Drift: in each window, does the share of flagged rows still agree with the model's gamma?"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import FixedWindows, GlobalWindow, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_meb.geometry.block import places_by_value
from beam_meb.records.model import Model
from beam_meb.records.verdicts import Verdicts
from beam_meb.transforms import windows
from beam_meb.transforms.combiners import Merge
from beam_meb.transforms.workers import NAMESPACE, count

MINUTE = 60  # seconds; the window of a stream that has none of its own
SURPRISE = 15.14  # chi-squared with one degree of freedom exceeds this once in 10,000 windows

_LOG = logging.getLogger(NAMESPACE)


class Drift(NamedTuple):
    """One window under one model."""

    start: float  # seconds since the epoch; infinite for the global window
    end: float
    model: str
    rows: int  # valid ones
    flagged: int
    share: float
    gamma: float
    drifted: bool


@dataclass(frozen=True)
class _Counts:
    rows: int
    flagged: int
    expected: float  # flagged rows, by each row's own group's gamma
    fitted_rows: int

    @classmethod
    def merge(cls, parts: Sequence["_Counts"]) -> "_Counts":
        sums = (sum(getattr(part, name) for part in parts) for name in ("rows", "flagged", "expected"))
        return cls(*sums, parts[0].fitted_rows)  # type: ignore[call-arg]


def counts(model: Model, verdicts: Verdicts, micros: list[int]) -> Iterator[TimestampedValue]:
    """A batch's counts for each minute that it spans; an Arrow table has one time for all its rows."""
    valid = verdicts.groups >= 0
    times = np.broadcast_to(micros, valid.shape)[valid]
    gammas, flagged = model.fitted.gammas[verdicts.groups[valid]], verdicts.scores[valid] > 1
    for _, rows in places_by_value(times // (MINUTE * 1_000_000)):
        part = _Counts(len(rows), int(flagged[rows].sum()), float(gammas[rows].sum()), model.fitted.rows)
        yield TimestampedValue((model.fingerprint, part), Timestamp(micros=int(times[rows[0]])))


class MeasureDrift(beam.PTransform):
    """The output of `counts` to one Drift for each window and model."""

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        if parts.is_bounded or windows.is_windowed(parts):
            parts = windows.on_time(parts, "Fire once")
        else:
            parts = parts | "Minutes" >> beam.WindowInto(FixedWindows(MINUTE))
        return parts | "Sum" >> beam.CombinePerKey(Merge()) | "Compare" >> beam.Map(_compare)


def _compare(entry: Any, window: Any = beam.DoFn.WindowParam) -> Drift:
    model, found = entry
    share, gamma = found.flagged / found.rows, found.expected / found.rows
    drifted = _surprise(found.flagged, found.rows, gamma * found.fitted_rows, found.fitted_rows) > SURPRISE
    Metrics.gauge(NAMESPACE, "flagged_per_million").set(round(share * 1e6))
    Metrics.gauge(NAMESPACE, "gamma_per_million").set(round(gamma * 1e6))
    if drifted:
        count("drifted_windows", 1)
        _LOG.warning(
            "Drift in %s: %.1f%% of %d rows were flagged, but model %s has gamma %.1f%%.",
            *(window, 100 * share, found.rows, model, 100 * gamma),
        )
    bounds = (-math.inf, math.inf) if isinstance(window, GlobalWindow) else (window.start, window.end)
    return Drift(float(bounds[0]), float(bounds[1]), model, found.rows, found.flagged, share, gamma, drifted)


def _surprise(flagged: float, rows: int, fitted_flagged: float, fitted_rows: int) -> float:
    """The G statistic for one share in both sets of rows. The fit's rows count too: they set the cut."""
    table = np.array([[flagged, rows - flagged], [fitted_flagged, fitted_rows - fitted_flagged]])
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    seen = table > 0
    return float(2 * np.sum(table[seen] * np.log(table[seen] / expected[seen])))
