"""Puts a result back into the user's terms."""

from collections.abc import Sequence
from dataclasses import replace

from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Column


def by_column(result: Result, columns: Sequence[Column], clip: float) -> Result:
    """`result` by column name in the original units, if the session averages a table."""
    if not columns:
        return result
    from cordp.inputs.bounds import from_ball

    means, errors = from_ball(result.estimate, result.standard_error, columns, clip)
    return replace(result, estimate=means, standard_error=errors)
