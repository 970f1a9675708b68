"""The command's flags. This imports nothing heavy, so that --help and a mistyped flag answer at once."""

import argparse
import contextlib
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from importlib import metadata
from typing import Any, NoReturn

from beam_meb.errors import InputError
from beam_meb.settings.choices import (
    LABELLED_ROWS,
    METRICS,
    OUTPUT_FORMATS,
    SCORED_ROWS,
    SHAPES,
    VECTOR_DTYPES,
    nested_search,
)
from beam_meb.settings.searches import SEARCHES

_BEAM = "Beam's own options, such as --runner and --project, pass through. The default runner is embedded."
_SEARCH_HELP = {
    "sample_size": "rows of each group to learn from",
    "layers": "passes over all rows",
    "width": "candidates in a layer",
    "epsilon": "the radius may be 1 + epsilon times the optimum",
    "delta": "up to (1 + delta) gamma of the rows are flagged",
    "mu": "the chance of failure",
    "trees": "trees in the forest",
    "rounds": "forests, each rooted at the best node so far",
    "select": "choose by smallest radius or variance",
}


@dataclass(frozen=True)
class Call:
    """A parsed command line."""

    flags: argparse.Namespace
    rest: list[str]  # for Beam
    own_flags: list[str]  # every flag of the subcommand, to offer in place of a mistyped one
    may_fork: bool = False  # the command has its process to itself

    def arguments(self) -> dict[str, Any]:
        """The flags that were given, as the keyword arguments of the command's transform."""
        return nested_search({name: value for name, value in vars(self.flags).items() if name != "command"})


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> Call:
    parser, commands = build_parser()
    own = {flag for command in commands.values() for flag in flags_of(command)}
    flags, rest = parser.parse_known_args(
        [_in_beam_spelling(word, own) for word in _without_job_labels(argv)]
    )
    return Call(flags, rest, flags_of(commands[flags.command]))


def flags_of(parser: argparse.ArgumentParser) -> list[str]:
    return re.findall(r"(?<![\w-])--\w[\w-]*", parser.format_usage())


def _without_job_labels(argv: Sequence[str]) -> list[str]:
    """Beam has --labels too, for a Dataflow job's KEY=VALUE pairs. Those go on under its alias, --label."""
    words = list(argv)
    for index, word in enumerate(words):
        name, equals, value = word.partition("=")
        value = value if equals else "".join(words[index + 1 : index + 2])
        if name == "--labels" and ("=" in value or value.lstrip().startswith("{")):
            words[index] = word.replace("--labels", "--label", 1)
    return words


def _in_beam_spelling(word: str, own: set[str]) -> str:
    """--group-by is --group_by."""
    name, equals, value = word.partition("=")
    spelt = "--" + name.removeprefix("--").replace("-", "_")
    return spelt + equals + value if word.startswith("--") and spelt in own else word


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="beam-meb", description="Take the outliers out of large, high-dimensional data sets."
    )
    parser.add_argument("--version", action="version", version=f"beam-meb {metadata.version('beam-meb')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = _BEAM) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, epilog=epilog)

    filter_ = command("filter", "fit a model, and sort the rows into inliers, outliers and invalid")
    _add_input(filter_)
    _add_output(filter_)
    _add_settings(filter_)

    fit = command("fit", "fit a model and save it")
    _add_input(fit)
    fit.add_argument("--model", required=True, metavar="FILE", help="the model file to write or replace")
    _add_settings(fit)

    tag = command("tag", "sort rows with a saved model")
    _add_input(tag, features_default="those of the fit")
    tag.add_argument("--model", required=True, metavar="FILE", help="a model from fit or filter")
    _add_output(tag)
    tag.add_argument(
        "--gamma", type=_number, help="move the cut to where this share of the fitted rows is out"
    )
    tag.add_argument(
        "--reviewed", metavar="FILE", help="move the cut to where a filled-in review sheet puts it"
    )

    sample = command("sample", "write a sheet of rows to review, for tag or filter --reviewed")
    _add_input(sample)
    sample.add_argument(
        "--model", metavar="FILE", help="draw rows by this model's scores (default: uniformly)"
    )
    sample.add_argument("--output", required=True, metavar="FILE", help="the CSV file to write")
    sample.add_argument(
        "--rows", type=_number, help=f"default {SCORED_ROWS} with --model, else {LABELLED_ROWS}"
    )
    sample.add_argument("--seed", type=_number, help="default 0")
    _add_switch(sample, "--overwrite", "replace the file if it exists")

    _add_ingest(command("ingest", "sort rows as they arrive, from a watched folder, Kafka or Pub/Sub"))

    inspect = command("inspect", "describe a saved model", epilog=None)
    inspect.add_argument("file", metavar="FILE")
    inspect.add_argument("--json", action="store_true", help="print all of it, as JSON")
    return parser, dict(commands.choices)


def _add_input(parser: argparse.ArgumentParser, features_default: str = "inferred") -> None:
    parser.add_argument(
        "--input", required=True, metavar="PATH", help="a file, folder or glob; local, gs:// or s3://"
    )
    _add_reading(parser, features_default)


def _add_reading(parser: argparse.ArgumentParser, features_default: str) -> None:
    add = parser.add_argument
    add(
        "--features",
        type=_names,
        metavar="A,B",
        help=f"a vector column, or numeric ones (default: {features_default})",
    )
    add(
        "--vector_dtype",
        choices=VECTOR_DTYPES,
        help="what a vector's raw bytes, base64 or packed integers hold; ubinary and binary are packed bits "
        f"(default: {features_default.replace('those', 'that')})",
    )
    add("--encoding", help="of text input, such as cp1252 (default: detected)")
    add("--header", metavar="LINE|none", help="the line of a CSV or TSV header, from 1 (default: detected)")
    add("--delimiter", metavar="CHARACTER|tab", help="between the cells of CSV or TSV (default: detected)")
    add("--quote", metavar="CHARACTER|none", help="around the cells of CSV or TSV (default: detected)")


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--output_format", choices=OUTPUT_FORMATS, help="default: the input's")
    _add_switch(parser, "--overwrite", "replace earlier results in the folder")
    _add_switch(parser, "--keep_partitions", "write rows under the input's partition folders, as in day=1/")
    parser.add_argument(
        "--image_paths", metavar="COLUMN", help="show the image files that it names in the report"
    )


def _add_ingest(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--source",
        required=True,
        metavar="URI",
        help="a folder or glob to watch, kafka://HOST:PORT/TOPIC or pubsub://projects/P/subscriptions/S",
    )
    add("--model", required=True, metavar="FILE_OR_GLOB", help="watched too: the newest valid model is used")
    add(
        "--output",
        required=True,
        metavar="DIR_OR_URI",
        help="a folder; or for messages kafka://HOST:PORT/NAME or pubsub://projects/P/topics/NAME, "
        "which stands for the topics NAME-inliers, NAME-outliers and NAME-invalid",
    )
    _add_reading(parser, features_default="those of the fit")
    add("--output_format", choices=OUTPUT_FORMATS, help="for a watched folder (default: each file's own)")
    add("--avro_schema", metavar="FILE", help="messages are Avro records of this schema (default: JSON)")


def _add_settings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("settings")
    add = group.add_argument
    add("--gamma", type=_number, help="the share of outliers, or auto (the default)")
    add(
        "--reviewed",
        metavar="FILE",
        help="take gamma, and the cut or the classes, from a filled-in review sheet",
    )
    add(
        "--classes",
        type=_classes,
        help="inlier classes: a count (default 1), shares such as 0.6,0.4, or auto",
    )
    add("--group_by", metavar="COLUMN", help="fit each value's rows on their own")
    add(
        "--labels",
        "--label_column",
        metavar="COLUMN",
        help="find the rows whose label is wrong, and those that fit no label",
    )
    add("--metric", choices=METRICS, help="default euclidean")
    add(
        "--shape",
        choices=SHAPES,
        help="ellipsoid (robust Mahalanobis), ball (Euclidean), or auto (the default): an ellipsoid, "
        "with many small balls if the data has many modes",
    )
    _add_switch(group, "--scale", "scale each feature robustly (the default for named columns)")
    add(
        "--no_scale",
        dest="scale",
        action="store_false",
        default=None,
        help="leave the features in their own units",
    )
    add(
        "--pca", type=_number, metavar="SHARE", help="keep the principal components with this share of energy"
    )
    add("--seed", type=_number, help="default 0")
    add("--search", choices=SEARCHES, help="default pruned; full is the paper's whole tree")
    for name, search in SEARCHES.items():
        add = parser.add_argument_group(f"the {name} search").add_argument
        for option in fields(search):
            add(
                f"--{option.name}",
                type=_number,
                help=f"{_SEARCH_HELP[option.name]} (default {option.default})",
            )


def _add_switch(parser: Any, flag: str, meaning: str) -> None:
    """A flag that also takes =true or =false, the only way that a Dataflow template can pass it."""
    parser.add_argument(flag, nargs="?", const=True, type=_truth, metavar="true|false", help=meaning)


def _number(text: str) -> Any:
    """A number if it is one. Settings words the complaint about anything else."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _names(text: str) -> list[str]:
    """Split as a line of CSV, so that a name with a comma can be quoted."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _classes(text: str) -> Any:
    values = [_number(part) for part in text.strip("[] ").split(",")]
    share = isinstance(values[0], float) and values[0] < 1
    return values if len(values) > 1 or share else values[0]


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"expected true or false, not {text!r}")
    return text.lower() == "true"
