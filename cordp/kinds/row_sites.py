"""A session for whole clients, at a site that allows a guarantee for rows.

The server chooses the adjacency, d and the bounds. So that those cannot turn a site's rows into
names or shapes, a table stays rows here: it gives their mean, and may have any number of them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cordp.inputs.columns import mean_row
from cordp.inputs.frames import is_frame, is_series, is_table, matrix_of
from cordp.inputs.request import AS_SAVED, ReadOptions
from cordp.kinds.alignment import names_of
from cordp.kinds.arrays import Arrays
from cordp.kinds.interface import Offer, Source
from cordp.kinds.means import Means
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

_BECAUSE = "this client allows a guarantee for rows, so"


class RowSiteArrays(Arrays):
    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        _refuse_column(data)
        if is_frame(data):
            mean, warnings = self._mean(matrix_of(data))
            offer = super().offer(mean[np.newaxis], options)
            return replace(offer, names=names_of(data), warnings=warnings)
        if is_table(data):
            raise InputError(
                f"{_BECAUSE} the length of a table's columns is not sent; pass it as a pandas, "
                "Polars or Arrow data frame, or for a model leave out allow_adjacency"
            )
        offer = super().offer(data, options)
        if not offer.names:
            return offer
        warning = (
            f"{_BECAUSE} a series' labels are not sent, and its values count by position; to line "
            "them up by name, pass series.to_frame().T"
        )
        return replace(offer, names=(), warnings=[warning])

    def read(self, source: Source) -> Offer:
        table = source.numbers(may_be_empty=True, sends_names=True, needs_names=False)
        with source.named():
            mean, warnings = self._mean(table.values)
        return Offer(lambda: mean, names=table.names or (), warnings=[*table.warnings, *warnings])

    def _mean(self, rows: Floats) -> tuple[Floats, list[str]]:
        """Each column's mean, and any warning. Only the number of columns can cause a refusal."""
        if rows.shape[1] != self.plan.dim:
            raise InputError(
                f"the input has {rows.shape[1]} column(s), but the session's dimension is "
                f"{self.plan.dim}; {_BECAUSE} its rows are never read as one vector"
            )
        mean = mean_row(np.where(np.isfinite(rows), rows, np.nan))
        if gaps := np.count_nonzero(np.isnan(mean)):
            return np.nan_to_num(mean), [f"{gaps:,} column(s) have no value, and count as zero"]
        return mean, []


class RowSiteMeans(Means):
    may_be_empty = True  # or else joining would show that the file has a row

    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        _refuse_column(data)
        return super().offer(data, options)


def _refuse_column(data: Any) -> None:
    """Refuses a series that was taken from a table's column, or whose labels are a column's."""
    if not is_series(data):
        return
    name, index = getattr(data, "name", None), getattr(data, "index", None)
    if (isinstance(name, str) and name) or any(getattr(index, "names", ())):
        raise InputError(
            f"{_BECAUSE} a named series is a column of rows, and not one vector; use "
            "contribute_rows, or pass it as a data frame"
        )
