"""`cordp reproduce`: the paper's table and figures, and cordp's own, as CSV files and plots."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cordp.cli import output
from cordp.cli.data import split_names
from cordp.cli.options import Json
from cordp_common.checks import whole
from cordp_common.errors import ConfigError

_Rows = list[dict[str, Any]]


def reproduce(
    directory: Annotated[
        Path, Option("--output", metavar="DIR", help="Where the CSV files and plots go.")
    ] = Path("results"),
    only: Annotated[
        str | None,
        Option(
            metavar="NAME,...",
            help="Of example, responders, panels, two-clients, collusion, degree, winners, rates.",
        ),
    ] = None,
    trials: Annotated[int, Option(help="Rounds behind each point of an error curve.")] = 20,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same tables.")] = 0,
    workers: Annotated[int | None, Option(help="Processes. Default: all cores.")] = None,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's results and compare with every baseline. Needs the extra 'lab'."""
    from cordp.lab import charts
    from cordp.lab.reproduction import catalogue, experiments
    from cordp_common.masking.noise import usable_cores

    effort = experiments.Effort(whole("trials", trials, 2, 10**5), seed)
    chosen = catalogue.exhibits(effort, split_names(only))
    workers = usable_cores() if workers is None else whole("workers", workers, 1, 1024)
    charts.require_matplotlib()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot make the directory {directory}: {error.strerror}") from None
    with output.progress() as show:
        tables = catalogue.produce(chosen, directory, workers, show)
    if as_json:
        output.print_json({name: _finite(rows) for name, rows in tables.items()})
        return
    if "example" in tables:
        _print_example(tables["example"])
    if "panels" in tables:
        _print_panels(tables["panels"])
    if "rates" in tables:
        _print_rates(tables["rates"])
    print(f"\nWrote a CSV file and a plot to {directory} for: {', '.join(tables)}")


def _finite(rows: _Rows) -> _Rows:
    """JSON has no infinity, so the paper's unbounded variance becomes null."""
    return [{name: None if v == math.inf else v for name, v in row.items()} for row in rows]


def _print_example(rows: _Rows) -> None:
    output.print_table(
        "The paper's example: planned for zero-out, and for the replacement of its theorem",
        ("case", "quantity", "printed", "zero-out", "replace"),
        (tuple(row.values()) for row in rows),
    )
    finite = [row for row in rows if math.isfinite(row["printed"])]
    worst = max(abs(row["reproduced"] - row["printed"]) for row in finite)
    print(f"The largest difference from a finite printed entry is {worst:.4f}.")


def _print_panels(rows: _Rows) -> None:
    by_mechanism: dict[str, _Rows] = {}
    for row in rows:
        by_mechanism.setdefault(row["mechanism"], []).append(row)
    output.print_table(
        "The four panels: measured error against its formula",
        ("mechanism", "mean ratio", "95% intervals that hold the formula"),
        ((name, *_agreement(points)) for name, points in by_mechanism.items()),
    )


def _print_rates(rows: _Rows) -> None:
    names = ("cordp", "planned_tenth", "planned_tenfold", "secagg", "privunitg")
    output.print_table(
        "Mean error over central DP's, by the rate of dropouts within a round",
        ("clients", "rate", "cordp", "expecting 1/10", "expecting 10x", "SecAgg", "PrivUnitG"),
        (
            (
                row["clients"],
                row["dropout_rate"],
                *(row[name] / row["cdp"] if row[name] else "" for name in names),
            )
            for row in rows
        ),
    )


def _agreement(points: _Rows) -> tuple[float, str]:
    ratio = sum(point["measured"] / point["predicted"] for point in points) / len(points)
    covered = sum(point["low"] <= point["predicted"] <= point["high"] for point in points)
    return ratio, f"{covered} of {len(points)}"
