"""The batch commands: filter, fit, tag and sample. Each applies one transform, and prints what came of it."""

import json
from typing import Any

from beam_meb.cli import processes
from beam_meb.cli.flags import Call
from beam_meb.cli.printing import counts_lines, model_lines, say
from beam_meb.cli.progress import showing_progress
from beam_meb.io import storage
from beam_meb.io.commit.output_folder import REPORT, REVIEW_PAGE, SUMMARY
from beam_meb.model.model import Model
from beam_meb.report.review import read_review
from beam_meb.report.summary import describe
from beam_meb.report.wording import review_in_words, review_warnings
from beam_meb.transforms.files import head_start
from beam_meb.workers import pool

_UNIFORM = (
    "A random sample is in {}.",
    "In its meb_review column, write outlier, inlier or a class's name beside each row.",
    "Then pass the file to `beam-meb filter` as --reviewed.",
)
_BY_SCORE = (
    "Rows drawn by score are in {}, in random order.",
    "In its meb_review column, write outlier or inlier beside each row. Leave meb_key as it is.",
    "Then pass the file to `beam-meb tag` as --reviewed, with the same --model.",
)


def run_filter(call: Call, wait: bool) -> None:
    if _run(call, wait):
        _print_results(call.flags.output)


def run_tag(call: Call, wait: bool) -> None:
    if _run(call, wait):
        _print_results(call.flags.output)


def run_fit(call: Call, wait: bool) -> None:
    if _run(call, wait):
        described = describe(Model.load(call.flags.model))
        say([f"Fitted {described['fitted_rows']:,} valid rows: {call.flags.model}", *model_lines(described)])
        if call.flags.reviewed:
            say(_review_lines(read_review(storage.absolute(call.flags.reviewed)).summary()))


def run_sample(call: Call, wait: bool) -> None:
    if _run(call, wait):
        lines = _BY_SCORE if call.flags.model else _UNIFORM
        say(line.format(call.flags.output) for line in lines)


def _run(call: Call, wait: bool) -> bool:
    """Beam is imported late, so that the worker processes can work meanwhile."""
    job: Any = None
    try:
        with showing_progress():
            if processes.start_early(call) and call.flags.command in ("filter", "fit"):
                head_start.begin(call.arguments())
            from beam_meb.cli import running

            job = _transform(call.flags.command)(**call.arguments())
            pipeline = running.new_pipeline(call, batch=True)
            pipeline | job
            return running.run(pipeline, wait)
    except BaseException:
        pool.stop()
        if hasattr(job, "remove_temporary_files"):
            job.remove_temporary_files()
        raise


def _transform(command: str) -> Any:
    from beam_meb.transforms.files.jobs import FilterFiles, FitFiles, TagFiles
    from beam_meb.transforms.files.sample import SampleFiles

    return {"filter": FilterFiles, "fit": FitFiles, "tag": TagFiles, "sample": SampleFiles}[command]


def _print_results(output: str) -> None:
    summary, shown = (
        json.loads(storage.read(storage.join(storage.absolute(output), SUMMARY))),
        output.rstrip("/"),
    )
    say([*counts_lines(summary, shown), *model_lines(summary), *_review_lines(summary["review"])])
    say([f"Report: {shown}/{REPORT}", f"To check the cut: {shown}/{REVIEW_PAGE}"])


def _review_lines(review: dict[str, Any] | None) -> list[str]:
    return [*review_in_words(review), *review_warnings(review)]
