"""Applying a filled-in review sheet to a job's model."""

import logging
import os
from typing import Any

from beam_meb.algorithm.score_draw import scores_alike, with_review
from beam_meb.errors import InputError
from beam_meb.io import storage
from beam_meb.model.model import Model
from beam_meb.report.review import KEY, Review, read_review
from beam_meb.transforms.files.inputs import PathLike, report_guesses

GAMMA_TWICE = "--reviewed gives gamma, so leave out --gamma."


def open_review(path: PathLike | None) -> Review | None:
    if path is None:
        return None
    review = read_review(storage.absolute(os.fspath(path)))
    if review.origin is None:
        report_guesses([f"{path} has no {KEY} column, so its rows are taken for a uniform sample."])
    return review


def cut_reviewed(model: Model, review: Review) -> Model:
    if review.origin and not model.fingerprint.startswith(review.origin.model):
        raise InputError(
            f"the sheet's rows were drawn by the scores of model {review.origin.model}, but --model is "
            f"{model.fingerprint}. Pass the model that was reviewed, or use `beam-meb filter --reviewed`."
        )
    return Model(with_review(model.fitted, review.estimate), model.features)


def cut_refitted(model: Any, estimate: Any) -> Any:
    """With the same rows and settings as the reviewed fit, this is `cut_reviewed`."""
    if not (alike := scores_alike(model.fitted, estimate.cut)):
        logging.getLogger(__name__).warning(
            "This fit scores rows differently from the model that was reviewed, so only the share to flag "
            "was taken from the sheet. Precision and recall may lie outside their ranges."
        )
    return Model(with_review(model.fitted, estimate, by_score=alike), model.features)
