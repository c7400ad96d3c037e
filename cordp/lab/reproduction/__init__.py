"""The paper's table and figures, and cordp's own: the tasks behind each, and the files written."""

import csv
import io
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cordp.lab import charts
from cordp.lab.processes import parallel_map
from cordp.lab.reproduction import experiments, figures
from cordp.lab.reproduction.experiments import Effort, Row
from cordp_common.errors import ConfigError
from cordp_common.files import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Task = Callable[[], list[Row]]


class Exhibit(NamedTuple):
    """A table, as tasks that any process can run, and how to draw it."""

    tasks: list[_Task]
    draw: Callable[[Sequence[Row]], "Figure"]


def exhibits(effort: Effort, only: Sequence[str] | None = None) -> dict[str, Exhibit]:
    """The exhibits by file name: all of them, or those in `only`."""
    points = [(p, e) for p in experiments.PANELS for e in experiments.PANEL_EPSILONS]
    panels: list[_Task] = [partial(experiments.panel_point, effort, *point) for point in points]
    sizes = product(experiments.TRUSTEE_CLIENTS, experiments.TRUSTEE_DROPOUTS)
    collusion, degree = experiments.collusion_point, experiments.degree_point
    known = {
        "example": Exhibit([experiments.example_table], figures.example),
        "responders": Exhibit([partial(experiments.responders_curve, effort)], figures.responders),
        "panels": Exhibit(panels, figures.panels),
        "two-clients": Exhibit([experiments.two_clients], figures.two_clients),
        "collusion": Exhibit(
            [partial(collusion, effort, count) for count in range(experiments.CLIENTS)],
            figures.collusion,
        ),
        "degree": Exhibit(
            [partial(degree, effort, k) for k in experiments.DEGREES], figures.degree
        ),
        "winners": Exhibit(
            [partial(experiments.winners, *budget) for budget in experiments.MAP_BUDGETS],
            figures.winners,
        ),
        "rates": Exhibit(
            [partial(experiments.rates_curve, effort, n) for n in experiments.RATE_CLIENTS],
            figures.rates,
        ),
        "trustees": Exhibit(
            [partial(experiments.trustees_point, effort, *point) for point in sizes],
            figures.trustees,
        ),
    }
    if unknown := [name for name in only or () if name not in known]:
        raise ConfigError(f"--only takes {', '.join(known)}; not {unknown[0]!r}")
    return {name: exhibit for name, exhibit in known.items() if not only or name in only}


def produce(
    chosen: dict[str, Exhibit],
    directory: Path,
    workers: int,
    progress: Callable[[str, int, int], None],
) -> dict[str, list[Row]]:
    """Writes NAME.csv and NAME.png for each exhibit as soon as it is done. Returns the tables."""
    tasks = [task for exhibit in chosen.values() for task in exhibit.tasks]
    answers = parallel_map(_perform, None, tasks, min(workers, len(tasks)))
    tables: dict[str, list[Row]] = {name: [] for name in chosen}
    for name, exhibit in chosen.items():
        progress(name, 0, len(exhibit.tasks))
    for name, exhibit in chosen.items():
        for done in range(len(exhibit.tasks)):
            tables[name] += next(answers)
            progress(name, done + 1, len(exhibit.tasks))
        write_whole(directory / f"{name}.csv", _as_csv(tables[name]))
        charts.save(exhibit.draw(tables[name]), directory / f"{name}.png")
    return tables


def _perform(_shared: None, task: _Task) -> list[Row]:
    return task()


def _as_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    header = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, header, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
