"""A FlatMap that uses the command's worker processes, where there are any."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_meb.workers import pool


def flat_map(function: Callable[..., Iterable[Any]], *arguments: Any) -> beam.PTransform:
    """`function` must come from a module that does not import Beam. The arguments may be side inputs."""
    if not pool.is_running():
        return beam.FlatMap(function, *arguments)
    return beam.ParDo(_FlatMapInPool(function), *arguments)


class _FlatMapInPool(beam.DoFn):
    """The command's batch jobs have only the global window, so a bundle's side inputs do not change."""

    def __init__(self, function: Callable[..., Iterable[Any]]) -> None:
        self._function = function

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._arguments: tuple[Any, ...] = ()

    def process(self, element: Any, *arguments: Any) -> None:
        self._elements.append(element)
        self._arguments = arguments

    def finish_bundle(self) -> Iterator[Any]:
        results = pool.flat_map(self._function, self._elements, *self._arguments)
        self.start_bundle()
        return map(GlobalWindows.windowed_value, results)
