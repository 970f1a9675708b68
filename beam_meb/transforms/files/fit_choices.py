"""The settings of a fit on files, where a review sheet may give gamma and the classes."""

from dataclasses import replace
from typing import Any

from beam_meb.algorithm.gamma import split_gamma
from beam_meb.errors import InputError
from beam_meb.io.formats import TextOptions
from beam_meb.report.review import Review
from beam_meb.settings.choices import Settings
from beam_meb.transforms.files.inputs import FileInput
from beam_meb.transforms.files.reviewed import GAMMA_TWICE, open_review


class FitChoices:
    def __init__(self, arguments: dict[str, Any]) -> None:
        """`arguments` are FilterFiles' or FitFiles', by name. Those with defaults may be left out."""
        gamma, self.estimate = split_gamma(arguments.get("gamma", "auto"))
        self._reviewed, self._has_classes = arguments.get("reviewed"), arguments.get("classes") is not None
        classes = arguments["classes"] if self._has_classes else 1
        self._settings = Settings.from_arguments(
            {"unknown": {}, **arguments, "gamma": gamma, "classes": classes}
        )
        if self._reviewed is not None and gamma != "auto":
            raise InputError(GAMMA_TWICE)

    def open(self, name: str, text: TextOptions, output: str | None) -> tuple[FileInput, Review | None]:
        settings, review = self._settings, open_review(self._reviewed)
        if review and review.origin:  # The verdicts are about one model's ranking, so that fit is repeated.
            settings = replace(settings, gamma=review.origin.gamma)
        elif review:
            estimate = review.estimate
            # The sheet's classes are those of the whole input, and say nothing of one group's.
            takes_classes = estimate.shares and not self._has_classes and not settings.key_column
            classes = len(estimate.shares) if takes_classes else settings.classes
            settings = replace(settings, gamma=estimate.value, classes=classes)
        source = FileInput.open(name, text, settings, output)
        source.check_has_rows()
        return source, review
