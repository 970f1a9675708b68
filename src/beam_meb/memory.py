"""The same fit as the pipeline's, on data in memory."""

from typing import Any

import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.geometry.estimate import GammaEstimate
from beam_meb.geometry.fitted import fit_blocks
from beam_meb.records.arrays import Matrix, as_table, group_values
from beam_meb.records.features import Features, choose_features, find_column
from beam_meb.records.model import Model
from beam_meb.settings import Settings

ARRAY_GROUPS = "group"  # the column in which a model that was fitted on an array looks for a row's group


def fit(
    X: Any, *, gamma: float | str | GammaEstimate = "auto", group_by: Any = None, **settings: Any
) -> Model:
    """Fit a model without Beam. The same rows and settings give the pipeline's verdicts.

    Args:
        X: (rows, dimensions) finite numbers: an array, nested lists or a SciPy sparse matrix. Or an Arrow
            table or data frame, whose columns `features` names.
        gamma: The share of outliers, or "auto".
        group_by: Each row's group; for a table, a column's name will do.
        **settings: Any other setting in docs/settings.md.

    Raises:
        InputError: For a wrong setting, an invalid row, or no rows.
    """
    table = as_table(X)
    estimate = gamma if isinstance(gamma, GammaEstimate) else None
    chosen = Settings.of(
        gamma=estimate.value if estimate else gamma, group_by=_group_column(table, group_by), **settings
    )
    features = _named_features(table, chosen)
    if callable(chosen.features):
        X = [chosen.features(row) for row in (X if table is None else table.to_pylist())]
    elif features:
        X = table
    matrix = Matrix.of(X, group_values(table, group_by), features)
    chosen = chosen.scaling_by_default(features is not None and not features.vector)
    cosine = chosen.metric == "cosine"
    fitted = fit_blocks(lambda: (block for _, block in matrix.blocks(cosine)), chosen, estimate)
    return Model(fitted, features)


def _group_column(table: pa.Table | None, group_by: Any) -> str | None:
    if isinstance(group_by, str):
        return group_by if table is None else find_column(table.schema, group_by, "X")
    return None if group_by is None else ARRAY_GROUPS


def _named_features(table: pa.Table | None, settings: Settings) -> Features | None:
    """None where the vectors come from an array or a function."""
    if callable(settings.features):
        return None
    if table is not None:
        exclude = [settings.group_by] if settings.group_by else []
        return choose_features(table, settings.features, exclude=exclude, where="X")
    if settings.features:
        raise InputError("features names columns, but X is an array and has none. Leave features out.")
    return None
