"""How `serve` and `client` report a round: a line or a table, and files."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cordp.cli import output, signals
from cordp_common.errors import ConfigError, StateError
from cordp_common.files import scratch_file, write_whole
from cordp_common.periods import Periods, parse_time, time_text

if TYPE_CHECKING:
    from cordp.inputs.history import History
    from cordp.kinds import Kind
    from cordp.tables import Table
    from cordp_common.transport.messages import Result

_RESULT_FILES = ("round-*.npy", "statistics.csv", "report.html")
_MOST_TABLED_VALUES = 10_000  # a longer vector stays in each period's own files


def prepare_directory(directory: Path | None) -> None:
    """Makes --output, and refuses one that cannot be written, before any budget is spent."""
    output.results_also_go_to(directory)
    if directory is None:
        return
    try:
        directory.mkdir(parents=True, exist_ok=True)
        scratch_file(directory).close()
    except OSError as error:
        raise ConfigError(f"cannot write to --output {directory}: {error.strerror}") from None


def refuse_to_overwrite(directory: Path | None, *, is_study: bool = False) -> None:
    """Refuses a new session an --output that has results, which cost budget to make."""
    for pattern in _RESULT_FILES if is_study else _RESULT_FILES[:1]:
        if directory is not None and (earlier := next(directory.glob(pattern), None)):
            raise ConfigError(f"{earlier} is from another session; choose another --output")


def lacks_results(directory: Path | None) -> bool:
    """Whether this is an --output that no round's result has been written to."""
    return directory is not None and not any(directory.glob(_RESULT_FILES[0]))


@signals.saving()
def report_round(
    result: "Result",
    kind: "Kind",
    directory: Path | None = None,
    as_json: bool = False,
    unseated: Collection[str] = (),
    is_lost: Mapping[int, bool] | None = None,
    is_latest: bool = True,
) -> None:
    """Writes the files and then prints, so that a script which sees the line can read them.

    If the files cannot be written, it prints all the same, and then raises StateError.
    `unseated` are the clients that were connected, but had no data in time for the roll call.
    By the clock, `is_lost` is as for `report_no_result`, and the table and the report of all
    periods are left to a later call unless this result `is_latest`.
    """
    report, fault = kind.report(result), None
    try:
        if directory is not None:
            history = result.period and history_in(directory, kind, _clock(result))
            for name, data in report.files().items():
                write_whole(directory / name, data)
            if history:
                history.add(result)
                _save(history, kind, is_lost or {}, is_latest)
    except StateError as error:
        fault = error
        output.results_also_go_to(None)
    if fault and not report.keys():  # a plain vector, whose values are otherwise only in its files
        output.print_json(result.summary() | {"estimate": result.estimate})
    elif as_json:
        output.print_json(result.summary() | dict(report.keys()))
    else:
        show(report.shown(_headline(result, kind, unseated)))
    if fault:
        raise StateError(f"{fault}; the result is printed instead")


@signals.saving()
def report_no_result(
    kind: "Kind", directory: Path | None, clock: Periods, is_lost: Mapping[int, bool]
) -> None:
    """Adds the periods so far that have no result, each of which was lost or else empty."""
    if directory is not None and is_lost:
        _save(history_in(directory, kind, clock), kind, is_lost, is_latest=True)


def history_in(directory: Path, kind: "Kind", clock: Periods) -> "History":
    """Raises StateError if --output has the periods of another session."""
    from cordp.inputs.history import History

    if kind.study is not None:
        table: str | None = "round-{:04}-statistics.csv"
    else:
        table = "round-{:04}.csv" if kind.plan.dim <= _MOST_TABLED_VALUES else None
    return History(directory, kind.plan, clock, kind.study.canonical if kind.study else "", table)


def _save(history: "History", kind: "Kind", is_lost: Mapping[int, bool], is_latest: bool) -> None:
    history.add_without_result(is_lost)
    history.save_record()
    if not is_latest:
        return
    history.save_table()
    if kind.study is not None:
        from cordp.study.report import over_time

        write_whole(history.directory / "report.html", over_time.page(kind.study, history).encode())


def _clock(result: "Result") -> Periods:
    """The periods that this result's is one of. How late they take uploads does not matter here."""
    assert result.period is not None
    start, end = (parse_time("a period", each) for each in result.period)
    return Periods(start - (result.round - 1) * (end - start), end - start, 0)


def show(parts: "Iterable[str | Table]") -> None:
    for part in parts:
        if isinstance(part, str):
            output.print_line(part)
        else:
            output.print_table(*part)


def _headline(result: "Result", kind: "Kind", unseated: Collection[str]) -> str:
    plan = kind.plan
    counted = {None: "", True: ", this one included", False: ", not this one"}[result.counted]
    flag = " (below the threshold)" if result.below_threshold else ""
    period = ""
    if result.period is not None:
        period = f", {' to '.join(map(time_text, result.period))}"
        flag += " (full)" if result.responders >= plan.clients else ""
    if unseated:
        from cordp_server.roll_call import named

        flag += f" (no data in time from {named(unseated)})"
    if 0 < len(result.panel) < (plan.trustees or 0):
        flag += f" (with {len(result.panel)} of the {plan.trustees} trustees)"
    clients = result.clients + len(unseated)
    # The error of a study's sum, or of a total of unknown rows, is in no unit that a reader knows.
    is_mean = plan.rows or (plan.adjacency != "row" and kind.study is None)
    return (
        f"round {result.round}{period}: {result.responders} of {clients} clients responded"
        f"{flag}{counted}" + (f"; predicted MSE {result.predicted_mse:.4g}" if is_mean else "")
    )
