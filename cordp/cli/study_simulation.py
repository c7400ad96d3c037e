"""`--study` on `simulate`: one pooled file, dealt to sites that run the real protocol."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cordp.cli import output
from cordp.cli.data import FileFlags
from cordp.cli.options import PlanFlags
from cordp.cli.rounds import show as show_parts
from cordp.inputs.columns import Labels
from cordp.inputs.names import quoted
from cordp.study import Study, terminal
from cordp.study.site import columns_of, site_of
from cordp.study.variables import Codes, Mask, Rows
from cordp_common.errors import ConfigError, InputError
from cordp_common.files import write_whole
from cordp_common.masking.rows import RowTotal

if TYPE_CHECKING:
    from cordp.lab.simulation.holdings import Later
    from cordp.study.simulation import Trials
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

Run = Callable[["Plan", list[RowTotal], "Later | None"], Iterable[tuple["Result", Mask]]]
"""Runs a plan on the sites' first totals, and on those of any later stages. It gives each round's
result and the sites that it counted."""

_MOST_SITES = 1000


def run_simulation(
    study: Study,
    flags: PlanFlags,
    file: FileFlags,
    run: Run,
    *,
    split_by: str | None = None,
    panel_size: int | None = None,
    seed: int | None = None,
    directory: Path | None = None,
    as_json: bool = False,
) -> None:
    """Reads the pooled file, runs the trials, and reports the first beside the truth."""
    from cordp.study import report, simulation

    if file.columns:
        raise ConfigError("--columns does not go with --study, which names the columns itself")
    if study.design.uses_site and not split_by:
        raise ConfigError(
            "the study uses site(), so give --split-by COLUMN: each of its values is a site's id"
        )
    plan, options = None if split_by else flags.study_plan(study), file.options()
    read = columns_of(study.design, file.check_readable(), options, False, split_by or None)
    ids = read.labels[split_by] if split_by else None
    pooled = site_of(study.design, study.layout, read, ids, options.date_format)
    for warning in pooled.warnings:
        output.warn(warning)
    if plan is None:
        assert split_by
        site, sites = _split(pooled.table, split_by, read.labels[split_by], flags.clients)
        plan = flags.study_plan(study, clients=sites)
    else:
        rng = np.random.default_rng(None if seed is None else [seed, 1])
        site = simulation.deal(pooled.table, plan.clients, rng)
    tables = simulation.site_tables(study, pooled.table, site, plan.clients)
    totals_after = partial(simulation.stage_totals, plan, tables)
    totals = totals_after(())
    rounds = run(plan, totals, totals_after if study.stages > 1 else None)
    trials = simulation.judge(study, plan, totals, pooled.rows, rounds, tables)
    if directory is not None:
        for name, data in report.files(study, trials.result, plan, trials.statistics).items():
            write_whole(directory / name, data)
    counts = {"rows": pooled.rows, "people": pooled.people}
    if panel_size is not None:
        counts["panel_size"] = panel_size
    (_print_json if as_json else _print_text)(study, plan, trials, counts)


def _split(rows: Rows, name: str, labels: Labels, clients: int | None) -> tuple[Codes, int]:
    from cordp.study import simulation

    site, sites = simulation.split(labels)
    if not sites:
        raise InputError("the file has no rows to split")
    if clients not in (None, sites):
        raise ConfigError(
            f"{quoted(name)} has {sites:,} different values, so --clients cannot be {clients:,}; "
            "leave it out"
        )
    if clients is None and sites > _MOST_SITES:
        raise ConfigError(
            f"{quoted(name)} has {sites:,} different values; if each is a site, "
            f"say so with --clients {sites}"
        )
    if shared := simulation.people_at_several_sites(rows, site):
        output.warn(
            f"{shared:,} people have rows at several sites: each counts once at every one, and is "
            "less protected"
        )
    return site, sites


def _print_json(study: Study, plan: "Plan", trials: "Trials", counts: dict[str, int]) -> None:
    budget = {"epsilon": plan.epsilon, "delta": plan.delta, "adjacency": plan.adjacency}
    figures = {"unit": study.design.unit, "trials": trials.count, "coverage": trials.coverage}
    accuracy = {"accuracy": trials.accuracy()} if trials.count > 1 else {}
    statistics = {"statistics": trials.statistics}
    output.print_json(trials.result.summary() | budget | counts | figures | statistics | accuracy)


def _print_text(study: Study, plan: "Plan", trials: "Trials", counts: dict[str, int]) -> None:
    people = f" of {counts['people']:,} people" * (study.design.person is not None)
    output.print_line(
        f"{counts['rows']:,} rows{people} at {plan.clients:,} sites; "
        f"{trials.result.responders:,} sites are counted, in the true values too"
    )
    if "panel_size" in counts:
        output.print_line(f"{counts['panel_size']} of the {plan.trustees} trustees took part")
    statistics = trials.statistics
    if trials.count > 1:
        statistics = [a | b for a, b in zip(statistics, trials.accuracy(), strict=True)]
    show_parts(terminal.shown(study, plan, statistics))
    if trials.count > 1 and trials.coverage is not None:
        output.print_line(
            f"Values are from the first of {trials.count:,} trials. Over all of them, "
            f"{trials.coverage:.1%} of the intervals held the true value."
        )
