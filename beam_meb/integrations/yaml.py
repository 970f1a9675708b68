"""The transforms as Beam YAML wants them. beam_meb/integrations/provider.yaml lists them."""

from collections.abc import Iterator, Sequence
from typing import Any, Optional

import apache_beam as beam
import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.features import cells
from beam_meb.features.reserved import ERROR, READ_ERROR
from beam_meb.settings.choices import nested_search
from beam_meb.transforms.files.jobs import FilterFiles, FitFiles, TagFiles
from beam_meb.transforms.files.read import ReadFiles
from beam_meb.transforms.fit import FilterOutliers, FitModel
from beam_meb.transforms.report import MergeStats, WriteReport
from beam_meb.transforms.schemas import row_type, schema_fields, without_tags
from beam_meb.transforms.tag import TagOutliers
from beam_meb.transforms.tag_step import as_row

__all__ = [
    "filter_files",
    "filter_outliers",
    "fit_files",
    "fit_model",
    "read_files",
    "tag_files",
    "tag_outliers",
    "write_report",
]

_OUTPUTS = ("inliers", "outliers")
_SAVED = {"path": str, "gamma": float}
_COUNTS = dict.fromkeys(["rows", "inliers", "outliers", "invalid"], int)


def filter_outliers(keep: str | None = None, error_handling: Any = None, **settings: Any) -> beam.PTransform:
    """Fit a model to the rows, and sort them into the outputs `inliers` and `outliers`, beside `stats`.

    Args:
        keep: "inliers" or "outliers", to have that output alone, as a chain needs.
        error_handling: Names the output for invalid rows. Without it, an invalid row fails the job.
    """
    return _Sorted(FilterOutliers(**nested_search(settings)), keep, error_handling)


def tag_outliers(
    model: str,
    features: Any = None,
    refresh: float | None = None,
    keep: str | None = None,
    error_handling: Any = None,
    vector_dtype: Any = None,
) -> beam.PTransform:
    """Sort the rows with a saved model. `keep` and `error_handling` are as for filter_outliers."""
    return _Sorted(
        TagOutliers(model, features, refresh=refresh, vector_dtype=vector_dtype), keep, error_handling
    )


def fit_model(model: str, **settings: Any) -> beam.PTransform:
    """Fit a model to the valid rows and save it at the path `model`. The output is one row that names it."""
    saved = FitModel(**nested_search(settings)) | beam.Map(_save, model)
    return saved | beam.Map(_saved_row, model).with_output_types(row_type(_SAVED))


def filter_files(**config: Any) -> beam.PTransform:
    """Fit a model to the files at `input`, and sort their rows into `output`. It emits one row of counts."""
    return FilterFiles(**nested_search(config)) | _counts()


def tag_files(**config: Any) -> beam.PTransform:
    """Sort the rows of files at `input` into `output` with a saved `model`. It emits one row of counts."""
    return TagFiles(**config) | _counts()


def fit_files(model: str, **config: Any) -> beam.PTransform:
    """Fit a model to the files at `input`, and save it at `model`. The output is one row that names it."""
    return FitFiles(model=model, **nested_search(config)) | beam.Map(_saved_row, model).with_output_types(
        row_type(_SAVED)
    )


def read_files(**config: Any) -> beam.PTransform:
    """Read the files at `input`, in any format that the command reads, as rows."""
    return _ReadRows(ReadFiles(**config))


def write_report(folder: str, image_paths: str | None = None) -> beam.PTransform:
    """Write the summary and the report of the output `stats` of FilterOutliers or TagOutliers."""
    return WriteReport(folder, image_paths=image_paths) | _counts()


def _save(model: Any, path: str) -> Any:
    model.save(path)
    return model


def _saved_row(model: Any, path: str) -> beam.Row:
    return beam.Row(path=path, gamma=model.gamma)


def _counts() -> beam.PTransform:
    return beam.Map(_counts_row).with_output_types(row_type(_COUNTS))


def _counts_row(summary: Any) -> beam.Row:
    return beam.Row(**{name: summary[name] for name in _COUNTS})


class _ReadRows(beam.PTransform):
    def __init__(self, read: ReadFiles) -> None:
        super().__init__()
        self._read = read

    def expand(self, begin: Any) -> beam.PCollection:
        tables = begin | self._read
        fields = {field.name: _field_type(field.type) for field in self._read.schema}
        fields.pop(READ_ERROR, None)
        return tables | beam.FlatMap(_as_rows).with_output_types(row_type(fields))


def _field_type(kind: pa.DataType) -> Any:
    """Beam's type for a column's values; Any for those, such as structs, that stay Python objects."""
    if pa.types.is_dictionary(kind):
        return _field_type(kind.value_type)
    if cells.is_list(kind):
        return Optional[Sequence[_field_type(kind.value_type)]]  # type: ignore[misc]  # noqa: UP045
    tests = {
        float: pa.types.is_floating,
        str: cells.is_text,
        bytes: cells.is_binary,
        bool: pa.types.is_boolean,
    }
    tests[int] = lambda kind: pa.types.is_integer(kind) and kind != pa.uint64()
    return next((Optional[python] for python, test in tests.items() if test(kind)), Any)  # noqa: UP045


def _as_rows(table: Any) -> Iterator[Any]:
    for fields in table.to_pylist():
        if reason := fields.pop(READ_ERROR, None):
            raise InputError(f"a line cannot be read: {reason}. FilterFiles would set it aside.")
        yield as_row(fields)


class _Sorted(beam.PTransform):
    def __init__(self, transform: beam.PTransform, keep: str | None, error_handling: Any) -> None:
        super().__init__()
        if keep not in (None, *_OUTPUTS):
            raise InputError(f'keep must be "inliers" or "outliers", not {keep!r}.')
        self._errors = error_handling.get("output") if isinstance(error_handling, dict) else None
        if error_handling is not None and (not isinstance(self._errors, str) or self._errors in _OUTPUTS):
            raise InputError("error_handling must name an output of its own, as in {output: errors}.")
        self._transform, self._keep = transform, keep

    def expand(self, rows: beam.PCollection) -> Any:
        result = rows | self._transform
        # Beam YAML takes the output "good" for the main one, where a transform has an error output too.
        outputs = {"good": result[self._keep]} if self._keep else {name: result[name] for name in _OUTPUTS}
        if not self._keep and (stats := result.request_stats()) is not None:
            outputs["stats"] = {"model": result.model, "stats": stats} | MergeStats()
        if self._errors is None:
            result.invalid | "Refuse invalid rows" >> beam.Map(_refuse)
            return outputs.get("good", outputs)
        own = without_tags(schema_fields(rows))
        error = row_type({"element": row_type(own) if own else Any, "msg": str, "stack": str})
        outputs[self._errors] = result.invalid | "Errors" >> beam.Map(_as_error).with_output_types(error)
        return outputs


def _as_error(row: Any) -> Any:
    return beam.Row(element=beam.Row(**without_tags(row._asdict())), msg=getattr(row, ERROR), stack="")


def _refuse(row: Any) -> None:
    raise InputError(f"a row is invalid: {getattr(row, ERROR)}. Add error_handling to set such rows aside.")
