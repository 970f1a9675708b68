"""Counting rows as they are done."""

from collections.abc import Callable

# Each is called with a counter's name and increment: Beam's metrics, and the command's progress line.
listeners: list[Callable[[str, int], None]] = []


def count(name: str, rows: int) -> None:
    for listener in listeners:
        listener(name, rows)
