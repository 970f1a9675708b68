"""report.html, which has no script, and review.html. Each is one file, with nothing to fetch."""

import base64
import hashlib
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from beam_meb.algorithm import review
from beam_meb.algorithm.fitted import Fitted
from beam_meb.model.model import Model
from beam_meb.report import charts, summary, wording
from beam_meb.report.cards import Viewer
from beam_meb.report.chosen import Chosen, vectors_of
from beam_meb.report.next_command import NextCommand
from beam_meb.report.review import sheet_lines
from beam_meb.report.review_keys import keys_for
from beam_meb.report.shown import Shown
from beam_meb.report.verdict_stats import VerdictStats

SHOWN_GROUPS = 200  # summary.json has them all
REVIEWED_FEATURES = 16  # of a row of named features


def render_report(totals: summary.Summary, stats: VerdictStats, chosen: Chosen, viewer: Viewer) -> str:
    groups = sorted(totals["groups"], key=lambda group: (-group["outliers"], -group["rows"]))
    doubt = summary.doubt_in_words(totals["gamma"])
    return _template("report").render(
        summary=totals,
        warnings=[*totals["warnings"], *filter(None, [doubt]), *wording.review_warnings(totals["review"])],
        gamma=summary.gamma_in_words(totals["gamma"]),
        review=" ".join(wording.review_in_words(totals["review"])),
        histogram=stats.review.scores and charts.histogram(stats.review.scores),
        groups=groups[:SHOWN_GROUPS],
        chosen=chosen,
        viewer=viewer,
    )


def render_review(
    totals: summary.Summary, model: Model, stats: VerdictStats, viewer: Viewer, command: NextCommand | None
) -> str:
    script = "".join(
        (resources.files(__package__) / "templates" / name).read_text("utf-8")
        for name in ("estimate.js", "review.js")
    )
    decks, labels, data = [], [], None
    if stats.review.drawn:
        strata, places, rows = stats.review.stratified()
        decks = [viewer.deck([row], REVIEWED_FEATURES) for row in rows]
        labels = _given_and_suggested(model.fitted, rows)
        keys = keys_for(model, strata, places)
        cells = [
            deck.cards[0].row.cells | {name: cell.text for name, cell in deck.cards[0].features.items()}
            for deck in decks
        ]
        header, *lines = sheet_lines(cells, keys)
        data = {
            "name": "review-" + hashlib.sha256("".join(keys).encode()).hexdigest()[:6],
            "header": header,
            "lines": lines,
            "command": command and command.around_sheet(),
            "ends": strata.ends.tolist(),
            "places": places.tolist(),
            "prior": review.as_plain_data(),
        }
    return _template("review").render(
        summary=totals,
        decks=decks,
        labels=labels,
        data=data,
        hints=viewer.hints,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _given_and_suggested(fitted: Fitted, rows: list[Shown]) -> list[tuple[str | None, str | None]]:
    """Kept rows get a suggestion too: the cut may move, and the page must not show which rows are flagged."""
    if not fitted.labels:
        return []
    given = np.array([row.label for row in rows])
    _, suggested = fitted.groups[None].score_labelled(fitted.space, vectors_of(rows), given)
    return list(zip(fitted.labels.names_of(given), fitted.labels.names_of(suggested), strict=True))


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("beam_meb.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # Each is rendered once, and optimizing it would take longer than that.
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters.update(
        cell=_cell, count="{:,}".format, percent=wording.percent, score=wording.score, about=wording.about
    )
    return environment.get_template(f"{name}.html.jinja")


def _cell(value: Any, most: int = 200) -> str:
    text = "" if value is None else wording.number(value) if isinstance(value, float) else str(value)
    return text if len(text) <= most else text[:most] + "\N{HORIZONTAL ELLIPSIS}"
