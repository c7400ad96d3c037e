"""Clipped rows: each client's sum of its rows, or of a secret sample of them."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.flattening import as_array
from cordp.inputs.frames import is_frame, is_list_of_rows, matrix_of, rows_of_width
from cordp.inputs.request import AS_SAVED, ReadOptions
from cordp.kinds.alignment import names_of
from cordp.kinds.arrays import vector_report
from cordp.kinds.interface import Offer, Report, Source
from cordp_client.sampling import Batch
from cordp_common.arrays import Ints
from cordp_common.errors import InputError
from cordp_common.limits import whole
from cordp_common.masking.rows import RowTotal, sum_rows
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

log = logging.getLogger("cordp.client")


@dataclass(frozen=True)
class AllRows:
    """Marks what `contribute_rows` was given, so that a vector is never taken for one row."""

    rows: Any
    count: int | None = None


@dataclass(frozen=True)
class Rows:
    plan: Plan
    warning = study = None

    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        if not isinstance(data, AllRows):
            raise InputError(
                "the session's guarantee is for rows, and one row can move a whole vector too far; "
                "use contribute_rows"
            )
        if callable(data.rows) != (data.count is not None):
            raise InputError("give all the rows as a matrix, or a function with count=")
        if data.count is not None:
            return self._sampling(data.rows, whole("count", data.count, 0, 2**30))
        if is_list_of_rows(data.rows):
            return self._of_matrix(self._fitting(data.rows))
        # A series is one column. Its labels belong to its rows, and must not be sent.
        if not is_frame(data.rows) or not (names := names_of(data.rows)):
            return self._of_matrix(self._matrix(data.rows))
        from cordp.inputs.columns import read_columns

        numbers = read_columns(data.rows, numbers=names, lenient=True).numbers
        matrix = self._matrix(np.column_stack([numbers[name] for name in names]))
        return replace(self._of_matrix(matrix), names=names)

    def read(self, source: Source) -> Offer:
        # It may have no rows, or else joining would show that it has one.
        table = source.numbers(may_be_empty=True, sends_names=True)
        with source.named():
            offer = self._of_matrix(self._matrix(table.values))
        warnings = list(table.warnings)
        if not len(table.values):
            warnings.append("there are no rows, so this client adds only its share of the noise")
        if not np.isfinite(table.values).all():
            warnings.append("a row with a missing value counts as a row of zeros")
        return replace(offer, names=table.names or (), warnings=warnings)

    def answer(self, result: Result) -> Result:
        return result

    def report(self, result: Result) -> Report:
        return vector_report(result)

    def _of_matrix(self, matrix: NDArray[Any]) -> Offer:
        if self.plan.sample_rate < 1:
            return self._sampling(matrix.__getitem__, len(matrix))
        total = sum_rows([matrix], self.plan.dim, self.plan.clip)
        return Offer(lambda: total)

    def _sampling(self, vectors_of: Callable[[Ints], Any], count: int) -> Offer:
        def blocks(indices: Ints) -> Iterator[NDArray[Any]]:
            if indices.size:  # or a function that fails on an empty batch would reveal one
                vectors = vectors_of(indices.copy())
                fitting = self._fitting(vectors)
                yield fitting
                yield np.broadcast_to(0.0, (len(vectors) - len(fitting), self.plan.dim))

        def draw() -> RowTotal:
            batch = Batch(count, self.plan.sample_rate)
            return batch.total(blocks(batch.indices), self.plan.dim, self.plan.clip)

        return Offer(draw)

    def _fitting(self, rows: Any) -> NDArray[Any]:
        """Those of a list's or a function's rows that have the plan's width.

        The others are not refused: a server that chose a wrong d would see whether there are any.
        """
        dim = self.plan.dim
        if is_list_of_rows(rows):
            fitting = rows_of_width(rows, dim)
        else:
            matrix = as_array(matrix_of(rows), "the rows")
            if not matrix.ndim:
                raise InputError("there must be exactly one vector for each sampled index")
            fits = (matrix.shape[1:] or (1,)) == (dim,)
            fitting = matrix.reshape(-1, dim) if fits else np.empty((0, dim))
        if misfits := len(rows) - len(fitting):
            log.warning(
                "%d row(s) do not have the plan's dim of %d values, and count as zeros",
                misfits,
                dim,
            )
        return fitting

    def _matrix(self, rows: Any) -> NDArray[Any]:
        """Rows × dim, from data that has its width even with no rows. A missing value is NaN."""
        dim = self.plan.dim
        matrix = as_array(matrix_of(rows), "the rows")
        if (matrix.ndim == 1 and dim == 1) or matrix.shape == (0, 0):
            return matrix.reshape(-1, dim)
        if matrix.ndim == 1:
            raise InputError(
                f"the rows must be a matrix, with the plan's dim of {dim} columns; a series or a "
                f"1-D array is one column, and a matrix with no rows has shape (0, {dim})"
            )
        if matrix.ndim != 2:
            raise InputError(f"the rows must be a matrix, with the plan's dim of {dim} columns")
        if matrix.shape[1] != dim:
            raise InputError(f"each row has {matrix.shape[1]} values, but the plan's dim is {dim}")
        return matrix
