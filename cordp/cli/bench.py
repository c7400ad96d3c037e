"""`cordp bench`: what each phase costs, as tables, JSON and plots."""

import importlib.util
import json
import logging
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from cordp.cli import output, rounds
from cordp.cli.data import split_names
from cordp.cli.options import Json
from cordp_common.errors import ConfigError
from cordp_common.files import write_whole
from cordp_common.transport.network import allow_many_connections

Rows = list[dict[str, Any]]


def bench(
    only: Annotated[
        str | None, Option(metavar="NAME,...", help="Run only these suites, such as phases,peer.")
    ] = None,
    full: Annotated[
        bool, Option("--full", help="Use the documented sizes: about 35 minutes, not one.")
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
    from cordp.lab.bench.versions import THIS, other_version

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
    from cordp.lab.bench.plots import PLOTS

    if name in PLOTS and importlib.util.find_spec("matplotlib"):
        charts.save(PLOTS[name](rows), directory / f"{name}.png")
    elif name in PLOTS:
        output.warn(f"no plot of {name}: install the extra 'lab'")
