"""`cordp bench` and `cordp reproduce`: measurements, as tables, files and plots."""

import importlib.util
import json
import logging
import math
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cordp.cli import output, rounds
from cordp.cli.data import split_names
from cordp.cli.options import Json
from cordp_common.errors import ConfigError
from cordp_common.files import write_whole
from cordp_common.limits import whole
from cordp_common.transport.network import allow_many_connections

Rows = list[dict[str, Any]]


def bench(
    only: Annotated[
        str | None, Option(metavar="NAME,...", help="Run only these suites, such as phases,peer.")
    ] = None,
    full: Annotated[
        bool, Option("--full", help="Use the documented sizes: over an hour, not minutes.")
    ] = False,
    directory: Annotated[
        Path | None, Option("--output", metavar="DIR", help="Write bench.json and plots here.")
    ] = None,
    against: Annotated[
        str | None,
        Option(
            metavar="REVISION|DIR",
            help="Compare with another version: a git revision of this checkout, or its source.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure time, bytes and memory on this machine."""
    from cordp.lab.bench import suites
    from cordp.lab.bench.compared import THIS, other_version

    names = split_names(only) or list(suites.SUITES)
    if unknown := [name for name in names if name not in suites.SUITES]:
        choices = ", ".join(suites.SUITES)
        raise ConfigError(f"there is no suite {unknown[0]!r}; choose from {choices}")
    rounds.prepare_directory(directory)
    allow_many_connections()
    logging.getLogger("cordp").setLevel(logging.ERROR)
    tables: dict[str, Rows] = {}
    with other_version(against) as other:
        _say_what_is_compared(against, other is not None, names)
        for index, name in enumerate(names, 1):
            output.note(f"[{index}/{len(names)}] {name}")  # a bar would take time from the work
            tables[name] = rows = suites.run(name, full, [THIS, other] if other else [THIS])
            if directory is not None:
                write_whole(directory / "bench.json", json.dumps(tables, indent=1).encode())
                _plot(name, rows, directory)
            if not as_json:
                _print(f"{name}: {suites.SUITES[name]}", rows)
    if as_json:
        output.print_json(tables)


def _say_what_is_compared(against: str | None, is_found: bool, names: list[str]) -> None:
    from cordp.lab.bench.suites import COMPARED

    if COMPARED.keys().isdisjoint(names):
        if against is not None:
            output.warn(f"no comparison: --against is for the suites {', '.join(COMPARED)}")
    elif against is None:
        output.note("There is no comparison with another version: --against names one.")
    elif not is_found:
        output.warn(
            f"no comparison: {against!r} is not a directory, and this cordp is not in a git "
            "checkout that could have it as a revision"
        )


def _print(title: str, rows: Rows) -> None:
    header = list({key: None for row in rows for key in row if row[key] is not None})
    cells = (["" if row.get(key) is None else row[key] for key in header] for row in rows)
    output.print_table(title, header, cells)


def _plot(name: str, rows: Rows, directory: Path) -> None:
    from cordp.lab import charts
    from cordp.lab.bench.phases import PLOTS

    if name in PLOTS and importlib.util.find_spec("matplotlib"):
        charts.save(PLOTS[name](rows), directory / f"{name}.png")
    elif name in PLOTS:
        output.warn(f"no plot of {name}: install the extra 'lab'")


def reproduce(
    directory: Annotated[
        Path, Option("--output", metavar="DIR", help="Where the CSV files and plots go.")
    ] = Path("results"),
    only: Annotated[
        str | None,
        Option(
            metavar="NAME,...",
            help="Of example, responders, panels, two-clients, collusion, degree, winners, rates, "
            "trustees.",
        ),
    ] = None,
    trials: Annotated[int, Option(help="Rounds behind each point of an error curve.")] = 20,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same tables.")] = 0,
    workers: Annotated[int | None, Option(help="Processes. Default: all cores.")] = None,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's results and compare with every baseline. Needs the extra 'lab'."""
    from cordp.lab import charts, reproduction
    from cordp.lab.reproduction import experiments
    from cordp_common.masking.noise import usable_cores

    effort = experiments.Effort(whole("trials", trials, 2, 10**5), seed)
    chosen = reproduction.exhibits(effort, split_names(only))
    workers = usable_cores() if workers is None else whole("workers", workers, 1, 1024)
    charts.require_matplotlib()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot make the directory {directory}: {error.strerror}") from None
    with output.progress() as show:
        tables = reproduction.produce(chosen, directory, workers, show)
    if as_json:
        output.print_json({name: _finite(rows) for name, rows in tables.items()})
        return
    if "example" in tables:
        _print_example(tables["example"])
    if "panels" in tables:
        _print_panels(tables["panels"])
    if "rates" in tables:
        _print_rates(tables["rates"])
    if "trustees" in tables:
        _print_trustees(tables["trustees"])
    print(f"\nWrote a CSV file and a plot to {directory} for: {', '.join(tables)}")


def _finite(rows: Rows) -> Rows:
    """JSON has no infinity, so the paper's unbounded variance becomes null."""
    return [{name: None if v == math.inf else v for name, v in row.items()} for row in rows]


def _print_example(rows: Rows) -> None:
    output.print_table(
        "The paper's example: planned for zero-out, and for the replacement of its theorem",
        ("case", "quantity", "printed", "zero-out", "replace"),
        (tuple(row.values()) for row in rows),
    )
    finite = [row for row in rows if math.isfinite(row["printed"])]
    worst = max(abs(row["reproduced"] - row["printed"]) for row in finite)
    print(f"The largest difference from a finite printed entry is {worst:.4f}.")


def _print_panels(rows: Rows) -> None:
    by_mechanism: dict[str, Rows] = {}
    for row in rows:
        by_mechanism.setdefault(row["mechanism"], []).append(row)
    output.print_table(
        "The four panels: measured error against its formula",
        ("mechanism", "mean ratio", "95% intervals that hold the formula"),
        ((name, *_agreement(points)) for name, points in by_mechanism.items()),
    )


def _print_rates(rows: Rows) -> None:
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


def _print_trustees(rows: Rows) -> None:
    output.print_table(
        "Error over central DP's, with 3 trustees and with the rivals, which trust other clients",
        ("clients", "dropouts", "measured", "95% interval", "formula", "no trustees", "SecAgg"),
        (
            (
                row["clients"],
                f"{row['dropout_rate']:.0%}",
                row["measured"],
                f"{row['low']:.3f} to {row['high']:.3f}",
                *(row[name] for name in ("trustees", "cordp", "secagg")),
            )
            for row in rows
        ),
    )


def _agreement(points: Rows) -> tuple[float, str]:
    ratio = sum(point["measured"] / point["predicted"] for point in points) / len(points)
    covered = sum(point["low"] <= point["predicted"] <= point["high"] for point in points)
    return ratio, f"{covered} of {len(points)}"
