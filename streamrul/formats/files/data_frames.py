"""The Python API's input: Polars and pandas data frames."""

from typing import Any

import numpy as np
import polars as pl


def as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame):
        return frame
    if isinstance(frame, pl.LazyFrame):
        return frame.collect()
    if hasattr(frame, "reset_index") and hasattr(frame, "columns"):
        # Column by column, since Polars' own conversion from pandas needs PyArrow.
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        return pl.DataFrame([_from_pandas(str(name), column) for name, column in frame.items()])
    raise TypeError(f"expected a Polars or pandas data frame, not {type(frame).__name__}")


def _from_pandas(name: str, column: Any) -> pl.Series:
    if getattr(column.dtype, "tz", None) is not None:
        return _from_pandas(name, column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if column.dtype.kind in "mM":
        return pl.Series(name, column.dt.as_unit("us").to_numpy())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return pl.Series(name, column.to_numpy(), nan_to_null=True)
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series(name, [None if absent else str(cell) for cell, absent in cells], pl.String)
