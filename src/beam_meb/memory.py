"""The same fit as the pipeline's, on data in memory."""

from typing import Any

from beam_meb.errors import InputError
from beam_meb.geometry.estimate import GammaEstimate
from beam_meb.geometry.fitted import fit_blocks
from beam_meb.records.arrays import Matrix, as_table
from beam_meb.records.features import choose_features, find_column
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
    estimate = gamma if isinstance(gamma, GammaEstimate) else None
    table, features = as_table(X), None
    if table is not None and isinstance(group_by, str):
        group_by = find_column(table.schema, group_by, "X")
    name = group_by if group_by is None or isinstance(group_by, str) else ARRAY_GROUPS
    chosen = Settings.of(gamma=estimate.value if estimate else gamma, group_by=name, **settings)
    if callable(chosen.features):
        X = [chosen.features(row) for row in (X if table is None else table.to_pylist())]
    elif table is not None:
        features = choose_features(table, chosen.features, exclude=[name] if name else [], where="X")
    elif chosen.features:
        raise InputError("features names columns, but X is an array and has none. Leave features out.")
    matrix = Matrix.of(X, group_by, features)
    chosen = chosen.scaling_by_default(features is not None and not features.vector)
    cosine = chosen.metric == "cosine"
    return Model(
        fit_blocks(lambda: (block for _, block in matrix.blocks(cosine)), chosen, estimate), features
    )
