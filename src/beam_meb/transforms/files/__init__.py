"""Whole jobs over files. Stages pass descriptors of pieces and read them, so no runner holds the rows."""

from beam_meb.transforms.files.fit import FitPieces, save_model
from beam_meb.transforms.files.pieces import ListPieces
from beam_meb.transforms.files.results import WriteResults
from beam_meb.transforms.files.review import WriteReview

__all__ = ["FitPieces", "ListPieces", "WriteResults", "WriteReview", "save_model"]
