"""A vector, or a model's arrays: one from each client, averaged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cordp.inputs import export
from cordp.inputs.flattening import buffer_warning, flatten
from cordp.inputs.frames import is_series, is_table
from cordp.inputs.request import AS_SAVED, ReadOptions
from cordp.kinds.alignment import names_of
from cordp.kinds.interface import Offer, Report, Source
from cordp_common.errors import InputError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

_SHOWN_VALUES = 8
_SPREADSHEET_ROWS = 2**20


@dataclass(frozen=True)
class Arrays:
    plan: Plan
    buffers: Sequence[str] = ()
    warning = study = None

    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        if options != AS_SAVED:
            raise InputError("keywords for reading a table need a study or bounds")
        flat = flatten(data, buffers=self.buffers)
        if flat.vector.size != self.plan.dim and _is_meant_for_bounds(data):
            # The server is not asked about its shape, which holds the number of rows.
            raise InputError(
                f"the input has {flat.vector.size} values, but the plan's dim is {self.plan.dim}; "
                "a table's rows are averaged only if the session has bounds"
            )
        warning = buffer_warning(flat.layout)
        return Offer(
            lambda: flat.vector,
            layout=flat.layout,
            names=names_of(data),
            restore=flat.restore,
            warnings=[warning] if warning else [],
        )

    def read(self, source: Source) -> Offer:
        from cordp.inputs.columns import client_vector

        table = source.numbers()
        with source.named():
            vector = client_vector(table, self.plan.dim)
        return Offer(lambda: vector, names=table.names or (), warnings=table.warnings)

    def answer(self, result: Result) -> Result:
        return result

    def report(self, result: Result) -> Report:
        return vector_report(result)


def _is_meant_for_bounds(data: Any) -> bool:
    """Whether it is a table, and not a mapping of arrays, which is more likely a model."""
    return is_table(data) and (
        not isinstance(data, Mapping)
        or any(isinstance(it, list | tuple) or is_series(it) for it in data.values())
    )


def vector_report(result: Result) -> Report:
    """For an estimate whose values have no units."""
    estimate = result.estimate

    def shown(headline: str) -> list[str]:
        values = ", ".join(f"{value:.4g}" for value in estimate[:_SHOWN_VALUES])
        return [f"{headline}\n  mean: [{values}{', ...' * (estimate.size > _SHOWN_VALUES)}]"]

    def files() -> dict[str, bytes]:
        fits = estimate.size < _SPREADSHEET_ROWS
        table = export.results_csv(estimate, result.standard_error, (), 1.0) if fits else None
        return export.round_files(result.round, estimate, table)

    return Report(keys=dict, shown=shown, files=files)
