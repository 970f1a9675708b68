"""Beam's options and runner for a command, and running the pipeline."""

import argparse
import contextlib
import difflib
import re
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from apache_beam.portability.api import beam_provision_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.fn_api_runner.fn_runner import ExtendedProvisionInfo
from apache_beam.runners.runner import PipelineState, create_runner

from beam_meb.cli import processes
from beam_meb.cli.flags import Call, flags_of
from beam_meb.cli.printing import say, show_beam_warnings
from beam_meb.cli.processes import is_embedded
from beam_meb.errors import InputError, ReadError, WriteError, did_you_mean
from beam_meb.workers.machine import cores

MAX_THREADS = 8  # where there are no worker processes. More would only wait for the GIL.
SIDE_INPUT_CACHE_MB = 1024  # Beam's default is none, so a worker would fetch the candidates for each bundle
STOPPED_ON_PURPOSE = (PipelineState.DRAINED, PipelineState.UPDATED)  # neither loses a row
TYPO_SIMILARITY = 0.85  # a cluster may have flags of its own, so only one this like a known flag is refused


class _Options(PipelineOptions):
    """Caches its views. Beam asks for hundreds as it builds a graph, and would parse the flags for each."""

    def view_as(self, cls: Any) -> Any:
        views = self.__dict__.setdefault("cached_views", {})
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]


def new_pipeline(call: Call, *, batch: bool = False) -> beam.Pipeline:
    """A `batch` job on the embedded runner gets worker processes, unless its user chose Beam's own mode."""
    given = check_beam_flags(call)
    embedded = is_embedded(given.runner)
    # Of a repeated flag the last counts, so the user's own come after the defaults.
    defaults = [f"--max_cache_memory_usage_mb={SIDE_INPUT_CACHE_MB}"]
    if embedded:
        defaults.append(f"--direct_num_workers={min(cores(), MAX_THREADS)}")
    else:
        show_beam_warnings()
    try:
        options = _Options([*defaults, *call.rest])
        pipeline = beam.Pipeline(_embedded(options) if embedded else create_runner(given.runner), options)
    except (ValueError, ImportError) as error:
        raise InputError(" ".join(str(error).split())) from error
    # Forked now, the processes have the pipeline's options for buckets, and no connection yet.
    if batch and embedded and given.direct_running_mode == "in_memory":
        wanted = PipelineOptions(["--direct_num_workers=0", *call.rest]).view_as(DirectOptions)
        if processes.start(call, wanted.direct_num_workers):
            pipeline.options.view_as(DirectOptions).direct_num_workers = 1
    return pipeline


def _embedded(options: PipelineOptions) -> FnApiRunner:
    if options.view_as(DirectOptions).direct_running_mode != "multi_processing":
        return FnApiRunner()
    from apache_beam.runners.portability.portable_runner import JobServiceHandle

    # Beam gives workers in other processes no options, so they would ignore --s3_endpoint_url.
    # `options.to_runner_api()` will not do: it turns integers into floats that a worker cannot parse.
    given = JobServiceHandle.encode_pipeline_options(options.get_all_options(drop_default=True))
    provision = beam_provision_api_pb2.ProvisionInfo(pipeline_options=given)
    return FnApiRunner(provision_info=ExtendedProvisionInfo(provision))


def run(pipeline: beam.Pipeline, wait: bool) -> bool:
    """Run the pipeline, and say whether it has done its work."""
    embedded = isinstance(pipeline.runner, FnApiRunner)
    with _worker_errors():
        result = pipeline.run()
        state = _wait_for(result) if wait or embedded else None
    if state in STOPPED_ON_PURPOSE:
        say([f"The job was {str(state).lower()}."])
    elif state not in (PipelineState.DONE, PipelineState.UNKNOWN, None):
        raise RuntimeError(f"the runner reports the job as {state}")
    return bool(state == PipelineState.DONE)


def _wait_for(result: Any) -> Any:
    try:
        return result.wait_until_finish()
    except KeyboardInterrupt:
        result.cancel()
        raise
    except Exception:  # Runners raise for every final state but DONE.
        with contextlib.suppress(Exception):  # A job server that Beam started is gone by now.
            if result.state in STOPPED_ON_PURPOSE:
                return result.state
        raise


@contextlib.contextmanager
def _worker_errors() -> Iterator[None]:
    """Raise a remote worker's error as its own type, which the runner hands back only in a traceback."""
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        if _was_interrupted(error):  # in a step on this thread, which Beam reports as a RuntimeError
            raise KeyboardInterrupt from None
        kinds = {f"{k.__module__}.{k.__name__}": k for k in (InputError, ReadError, WriteError)}
        raised = re.findall(r"^([\w.]+): (.+)", str(error).replace("\\n", "\n"), re.MULTILINE)
        for name, message in reversed(raised):
            if name in kinds:
                raise kinds[name](message) from error
        raise


def _was_interrupted(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, KeyboardInterrupt) or _was_interrupted(error.__context__))


def beam_parser() -> argparse.ArgumentParser:
    """A parser with all of Beam's flags. Beam itself only warns of an unknown one."""
    parsers: list[argparse.ArgumentParser] = []
    PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    parsers[0].exit_on_error = False
    return parsers[0]


def check_beam_flags(call: Call) -> argparse.Namespace:
    parser = beam_parser()
    try:
        given, unknown = parser.parse_known_args(call.rest)
    except argparse.ArgumentError as error:
        raise InputError(f"{error}.") from error
    for word in _unknown_words(unknown):
        if not word.startswith("-"):
            raise InputError(f"unexpected {word!r}. If it came from a glob, put the glob in quotes.")
        known = [*call.own_flags, *flags_of(parser)]
        if is_embedded(given.runner) or difflib.get_close_matches(word, known, 1, TYPO_SIMILARITY):
            hint = did_you_mean(word, call.own_flags) or did_you_mean(word, known)
            raise InputError(f"{call.flags.command} has no flag {word}.{hint}")
    return given


def _unknown_words(unknown: list[str]) -> Iterator[str]:
    """The unknown flags' names, and any word that is not the value of one."""
    for before, word in zip(["", *unknown], unknown, strict=False):
        if word.startswith("--"):
            yield word.partition("=")[0]
        elif not before.startswith("--") or "=" in before:
            yield word
