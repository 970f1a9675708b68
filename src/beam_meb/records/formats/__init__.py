"""Files as people have them, read in batches and written back with the same types and values."""

from beam_meb.records.formats.base import Writer
from beam_meb.records.formats.dataset import Dataset, open_dataset
from beam_meb.records.formats.piece import Piece

__all__ = ["Dataset", "Piece", "Writer", "open_dataset"]
