"""The runner that a command uses unless another is named: Beam's FnApiRunner, on a thread for each core."""

from typing import Any
from unittest import mock

from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.worker import statesampler

from beam_meb.transforms.workers import cores

MAX_WORKERS = 8  # they are threads, and share one interpreter
SAMPLING_MILLISECONDS = 10


def is_embedded(runner: str | None) -> bool:
    """DirectRunner counts too: left to itself, it would first try to download another runner."""
    return runner is None or runner.lower().removesuffix("runner") in ("fnapi", "direct")


def default_workers() -> int:
    return min(cores(), MAX_WORKERS)


class _PromptSampler(statesampler.StateSampler):
    """A bundle ends only when the thread that times its steps next wakes: at Beam's pace, up to 0.2 s on."""

    def __init__(self, prefix: str, counter_factory: Any) -> None:
        super().__init__(prefix, counter_factory, SAMPLING_MILLISECONDS)


class EmbeddedRunner(FnApiRunner):
    def run_pipeline(self, pipeline: Any, options: Any) -> Any:
        with mock.patch.object(statesampler, "StateSampler", _PromptSampler):  # Beam has no option for it
            return super().run_pipeline(pipeline, options)
