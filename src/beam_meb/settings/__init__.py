"""What a user can choose, checked once. The transforms, `fit`, the command and YAML all use this."""

from beam_meb.settings.choices import (
    LABELLED_ROWS,
    MAX_CLASSES,
    METRICS,
    OUTPUT_FORMATS,
    SHAPES,
    ClassChoice,
    Settings,
    checked_gamma,
    checked_rows,
    feature_choice,
)
from beam_meb.settings.searches import MAX_LAYERS, SEARCHES, FullSearch, PrunedSearch

__all__ = [
    "LABELLED_ROWS",
    "MAX_CLASSES",
    "MAX_LAYERS",
    "METRICS",
    "OUTPUT_FORMATS",
    "SEARCHES",
    "SHAPES",
    "ClassChoice",
    "FullSearch",
    "PrunedSearch",
    "Settings",
    "checked_gamma",
    "checked_rows",
    "feature_choice",
]
