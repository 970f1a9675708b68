"""Files as people have them, read in batches and written back with the same types and values."""

from beam_meb.records.formats.base import Writer
from beam_meb.records.formats.dataset import FORMATS, Dataset, open_dataset
from beam_meb.records.formats.piece import Piece
from beam_meb.records.hidden import HIDDEN, READ_ERROR

__all__ = ["FORMATS", "HIDDEN", "READ_ERROR", "Dataset", "Piece", "Writer", "open_dataset"]
