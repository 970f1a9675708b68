"""A worker's metrics and log, and where the runner's workers are."""

import logging

from apache_beam import Pipeline
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import FlinkRunnerOptions, PortableOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_meb.io import storage
from beam_meb.workers import counters
from beam_meb.workers.counters import count as count

NAMESPACE = "beam_meb"
LOG = logging.getLogger(NAMESPACE)


def _add_to_metric(name: str, rows: int) -> None:
    Metrics.counter(NAMESPACE, name).inc(rows)


counters.listeners.append(_add_to_metric)


def on_cluster(pipeline: Pipeline) -> bool:
    """Whether more steps can bring more workers. The embedded runner has one bundle for each of its few."""
    return not isinstance(pipeline.runner, FnApiRunner)


def workers_are_local(pipeline: Pipeline) -> bool:
    """Whether the workers run on the launcher's machine, and so see its disk."""
    runner, options = type(pipeline.runner).__name__, pipeline.options
    if not on_cluster(pipeline) or runner.endswith("DirectRunner"):
        return True
    if environment := options.view_as(PortableOptions).environment_type:
        return bool(environment.upper() == "LOOPBACK")
    # These two choose loopback workers by themselves.
    in_process = options.view_as(FlinkRunnerOptions).flink_master in ("[auto]", "[local]")
    return runner == "PrismRunner" or (runner == "FlinkRunner" and in_process)


def shelf_in(folder: str, pipeline: Pipeline) -> str | None:
    """The folder, if workers should pass bulky values through it and not through the runner."""
    return None if on_cluster(pipeline) or storage.is_url(folder) else folder
