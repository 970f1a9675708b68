"""`beam-meb inspect`, and the lines about a model that other commands end with."""

import json
from collections.abc import Iterator

from beam_meb.cli.flags import Call
from beam_meb.cli.printing import say
from beam_meb.errors import InputError, listed
from beam_meb.records.model import Model
from beam_meb.report.summary import UNCLEAR, Summary, certificate_in_words, describe, gamma_in_words


def run_inspect(call: Call, wait: bool) -> None:
    if call.rest:
        raise InputError(f"inspect takes one file, and no {call.rest[0]}.")
    described = describe(Model.load(call.flags.file))
    if call.flags.json:
        print(json.dumps(described, indent=2))
        return
    kept = f", {described['components']} after PCA" if described["components"] else ""
    settings = ", ".join(
        f"{name}={value}" for name, value in described["settings"].items() if value is not None
    )
    say(
        [
            f"Model {described['model']}, fitted on {described['fitted_rows']:,} rows.",
            f"Features: {listed(described['features'] or ['not named'])} "
            f"({described['dimensions']:,} dimensions{kept}).",
            *model_lines(described),
            f"Settings: {settings}.",
        ]
    )


def model_lines(summary: Summary) -> Iterator[str]:
    groups = summary["groups"]
    yield f"gamma is {gamma_in_words(summary['gamma'])}."
    if not summary["gamma"]["clear"]:
        yield UNCLEAR
        yield "For a firm one, review some rows with `beam-meb sample`, then pass --reviewed."
    if summary["settings"]["group_by"]:
        names = ["(null)" if group["group"] is None else group["group"] for group in groups]
        yield f"{len(groups):,} group(s) by {summary['settings']['group_by']}: {listed(names)}."
    elif len(classes := groups[0]["classes"]) > 1:
        shares = [f"{ball['share']:.1%}" for ball in classes]
        yield f"{len(classes)} classes, with {listed(shares)} of the inliers."
    if certificate := certificate_in_words(summary):
        yield certificate
