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


def bench(
    only: Annotated[
        str | None, Option(metavar="NAME,...", help="Run only these suites, such as phases,peer.")
    ] = None,
    full: Annotated[
        bool, Option("--full", help="Use the documented sizes: about 20 minutes, not one.")
    ] = False,
    directory: Annotated[
        Path | None, Option("--output", metavar="DIR", help="Write bench.json and plots here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure time, bytes and memory on this machine."""
    from cordp.lab.bench.suites import SUITES

    names = split_names(only) or list(SUITES)
    if unknown := [name for name in names if name not in SUITES]:
        raise ConfigError(f"there is no suite {unknown[0]!r}; choose from {', '.join(SUITES)}")
    rounds.prepare_directory(directory)
    allow_many_connections()
    logging.getLogger("cordp").setLevel(logging.ERROR)
    tables: dict[str, list[dict[str, Any]]] = {}
    for index, name in enumerate(names, 1):
        title, suite = SUITES[name]
        output.note(f"[{index}/{len(names)}] {name}")  # a live bar would take time from the work
        tables[name] = rows = suite(full)
        if directory is not None:
            write_whole(directory / "bench.json", json.dumps(tables, indent=1).encode())
            _plot(name, rows, directory)
        if not as_json:
            output.print_table(title, list(rows[0]), (list(row.values()) for row in rows))
    if as_json:
        output.print_json(tables)


def _plot(name: str, rows: list[dict[str, Any]], directory: Path) -> None:
    from cordp.lab import charts
    from cordp.lab.bench.plots import PLOTS

    if name in PLOTS and importlib.util.find_spec("matplotlib"):
        charts.save(PLOTS[name](rows), directory / f"{name}.png")
    elif name in PLOTS:
        output.warn(f"no plot of {name}: install the extra 'lab'")
