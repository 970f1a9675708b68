"""The same fit as the pipeline's, on data in memory."""

from collections.abc import Iterator
from typing import Any, Never

import pyarrow as pa

from beam_meb.algorithm.block import Block
from beam_meb.algorithm.fitted import fit_blocks
from beam_meb.algorithm.gamma import GammaEstimate, split_gamma
from beam_meb.errors import InputError, warn
from beam_meb.features.columns import Features, find_column
from beam_meb.features.frames import as_arrow
from beam_meb.features.inference import Choice, choose_dtype, choose_features
from beam_meb.features.matrix import Matrix, example_vectors, group_values
from beam_meb.model.model import Model
from beam_meb.settings.choices import (
    Classes,
    FeatureNames,
    Gamma,
    Metric,
    Search,
    Settings,
    Shape,
    VectorDtype,
)

# The columns in which a model that was fitted on an array looks for a row's group or label.
ARRAY_GROUPS, ARRAY_LABELS = "group", "label"


def fit(
    X: Any,
    *,
    features: FeatureNames = None,
    gamma: Gamma | GammaEstimate = "auto",
    classes: Classes = 1,
    group_by: Any = None,
    labels: Any = None,
    metric: Metric = "euclidean",
    shape: Shape = "auto",
    scale: bool | None = None,
    pca: float | None = None,
    search: Search = "pruned",
    seed: int = 0,
    vector_dtype: VectorDtype | None = None,
    **unknown: Never,
) -> Model:
    """Fit a model without Beam. The same rows and settings give the pipeline's verdicts.

    Args:
        X: (rows, dimensions) finite numbers: an array, nested lists or a SciPy sparse matrix. Or anything
            that exports Arrow, such as a data frame, whose columns `features` names.
        group_by: Each row's group; for a table, a column's name will do.
        labels: Each row's label, likewise, to find wrong labels and strays. None means that a row has none.
        gamma: As for FitModel, like the other settings.

    Returns:
        The fitted Model.

    Raises:
        InputError: For a wrong setting, an invalid row, or no rows.

    Warns:
        DataWarning: Of a guess about the input, and of what the fit noticed, such as a cluster that it kept.

    Example:
        >>> model = meb.fit(X, gamma=0.1)
        >>> float((model.score(X) > 1).mean())
        0.1
    """
    X, (gamma, estimate) = as_arrow(X), split_gamma(gamma)
    table = X if isinstance(X, pa.Table) else None
    columns = {
        "group_by": _column(table, group_by, ARRAY_GROUPS),
        "labels": _column(table, labels, ARRAY_LABELS),
    }
    settings = Settings.from_arguments({**locals(), **columns})
    if callable(settings.features):
        X = [settings.features(row) for row in (X.to_pylist() if isinstance(X, pa.Table | pa.Array) else X)]
    choice = _choice(X, settings)
    warn(choice.notes)
    settings, named = settings.reading(choice.dtype), choice.features if X is table else None
    matrix = Matrix.of(
        X, group_values(table, group_by if labels is None else labels), named, settings.vector_dtype
    )
    model = fit_matrix(matrix, named, settings, estimate)
    warn(model.fitted.warnings)
    return model


def fit_matrix(
    matrix: Matrix, features: Features | None, settings: Settings, estimate: GammaEstimate | None
) -> Model:
    def blocks() -> Iterator[Block]:
        return (block for _, block in matrix.blocks(settings.metric == "cosine"))

    named = features.columns if features and not features.vector else ()
    return Model(fit_blocks(blocks, settings, named, estimate), features)


def _column(table: pa.Table | None, values: Any, default: str) -> str | None:
    if isinstance(values, str):
        return values if table is None else find_column(table.schema, values, "X")
    return None if values is None else default


def _choice(X: Any, settings: Settings) -> Choice:
    names = None if callable(settings.features) else settings.features
    if isinstance(X, pa.Table):
        exclude = [settings.key_column] if settings.key_column else []
        return choose_features(X, names, exclude=exclude, where="X", dtype=settings.vector_dtype)
    if names:
        raise InputError("features names columns, but X is an array and has none. Leave features out.")
    return choose_dtype(example_vectors(X), "X", settings.vector_dtype)
