"""How `serve` and `client` report a round: a line or a table, and files."""

import io
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from cordp.cli import output
from cordp_common.errors import ConfigError
from cordp_common.files import write_whole

if TYPE_CHECKING:
    from cordp_common.transport.messages import Result, Terms

_SHOWN_VALUES = 8
_SPREADSHEET_ROWS = 2**20


def prepare_directory(directory: Path | None) -> None:
    """Finds out before any budget is spent that results could not be written."""
    if directory is None:
        return
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise ConfigError(f"cannot write to --output {directory}: {error.strerror}") from None


def refuse_to_overwrite(directory: Path | None) -> None:
    """Call for a session with no result yet. Earlier results cost budget and cannot be remade."""
    if directory is not None and (earlier := next(directory.glob("round-*.npy"), None)):
        raise ConfigError(f"{earlier} is from another session; choose another --output")


def report_round(result: "Result", terms: "Terms", directory: Path | None, as_json: bool) -> None:
    """Writes the files first, so that a script which sees the line can read them."""
    from cordp.results import by_column

    shown = by_column(result, terms.columns, terms.plan.clip)
    table = [(c.name, shown.estimate[c.name], shown.standard_error[c.name]) for c in terms.columns]
    if directory is not None:
        _write(result, terms, [mean for _, mean, _ in table], directory)
    if as_json:
        named = {name: {"mean": mean, "standard_error": error} for name, mean, error in table}
        output.print_json(result.summary() | ({"columns": named} if named else {}))
    elif table:
        output.print_table(_headline(result), ("column", "mean", "standard error"), table)
    else:
        values = ", ".join(f"{value:.4g}" for value in result.estimate[:_SHOWN_VALUES])
        more = ", ..." if result.estimate.size > _SHOWN_VALUES else ""
        output.print_line(f"{_headline(result)}\n  mean: [{values}{more}]")


def _headline(result: "Result") -> str:
    counted = {None: "", True: ", this one included", False: ", not this one"}[result.counted]
    flag = " (below the threshold)" if result.below_threshold else ""
    return (
        f"round {result.round}: {result.responders} of {result.clients} clients responded"
        f"{flag}{counted}; predicted MSE {result.predicted_mse:.4g}"
    )


def _write(result: "Result", terms: "Terms", means: list[float], directory: Path) -> None:
    import numpy as np

    from cordp.inputs.export import results_csv

    path = directory / f"round-{result.round:04}.npy"
    if terms.plan.dim < _SPREADSHEET_ROWS:
        table = results_csv(result.estimate, result.standard_error, terms.columns, terms.plan.clip)
        write_whole(path.with_suffix(".csv"), table)
    array = io.BytesIO()
    np.save(array, means or result.estimate)
    write_whole(path, array.getvalue())
