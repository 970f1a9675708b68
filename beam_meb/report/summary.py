"""A model and a job as plain data: what summary.json holds, and what the command prints from."""

import math
from typing import Any

from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.group import Group
from beam_meb.model.model import Model
from beam_meb.report.verdict_stats import VerdictStats

Summary = dict[str, Any]


def describe(model: Model) -> Summary:
    """What is known of a model from its fit."""
    fitted = model.fitted
    groups = [{"group": key, **_group(group)} for key, group in fitted.groups.items()]
    certificates = [group["certificate"] for group in groups]
    return {
        "model": model.fingerprint,
        "features": list(model.features.columns) if model.features else None,
        "dimensions": fitted.space.dimensions,
        "components": fitted.space.projection.basis.shape[1] if fitted.space.projection else None,
        "fitted_rows": fitted.rows,
        "gamma": _gamma(fitted.gamma),
        "certificate": None if None in certificates else max(certificates),
        "warnings": fitted.warnings,
        "settings": fitted.settings.flat(),
        "groups": groups,
    }


def describe_job(model: Model, stats: VerdictStats, job: Summary) -> Summary:
    """A model's description, with the counts of the rows that it tagged."""
    described = describe(model)
    for index, group in enumerate(described["groups"]):
        for number, ball in enumerate(group["classes"]):
            ball["rows"] = stats.counts[index, number]
        group["inliers"] = sum(ball["rows"] for ball in group["classes"])
        group["outliers"] = stats.counts[index, -1]
        group["rows"] = group["inliers"] + group["outliers"]
    counts = stats.totals()
    reasons = dict(sorted(stats.invalid.items(), key=lambda item: (-item[1], item[0])))
    groups = described.pop("groups")
    return {
        "rows": counts.total(),
        **counts,
        **described,
        **job,
        "invalid_reasons": reasons,
        "labels": model.fitted.labels and stats.labels.describe(model.fitted.labels),
        "groups": groups,
    }


def _gamma(gamma: GammaEstimate) -> Summary:
    return {name: getattr(gamma, name) for name in ("value", "source", "low", "high", "clear")}


def _group(group: Group) -> Summary:
    classes = [
        {"class": number, "share": share, "radius": ball.radius, "rank": ball.shape.rank}
        for number, (ball, share) in enumerate(zip(group.balls, group.shares, strict=True))
    ]
    return {
        "fitted_rows": group.rows,
        "gamma": _gamma(group.gamma),
        "certificate": group.certificate,
        "classes": classes,
        "modes": len(group.modes.centres) if group.modes else 0,
    }


def gamma_in_words(gamma: Summary) -> str:
    if gamma["source"] == "given":
        return f"{gamma['value']:.4g}, as given"
    span = f"{gamma['low']:.3f} to {gamma['high']:.3f}"
    if gamma["source"] == "auto":  # the range says where a cut could lie, and not how many rows are junk
        return f"{gamma['value']:.3f}, estimated automatically (the scores would allow {span})"
    return f"{gamma['value']:.3f}, from a {gamma['source']} sample (95% interval {span})"


def certificate_in_words(summary: Summary) -> str | None:
    if summary["certificate"] is None:
        return None
    subject = "Each group's radius" if len(summary["groups"]) > 1 else "The radius"
    bound = math.ceil(summary["certificate"] * 100) / 100  # rounded up, so that it stays true
    return f"{subject} is at most {bound:.2f} times the optimum, in the model's space."


def doubt_in_words(gamma: Summary) -> str | None:
    """What an automatic gamma may have missed, and what to do about it."""
    if gamma["clear"]:
        return None
    found = (
        "No clear gap sets the flagged rows apart, so other junk may blend in with the good rows."
        if gamma["value"]
        else "Nothing stands apart, so nothing was flagged. Junk may still blend in with the good rows."
    )
    return (
        f"{found} To find out, judge 100 rows in review.html, or in a sheet from `beam-meb sample`. If you "
        "know its share, give that as gamma."
    )
