"""`--study` on `simulate`: one pooled file, dealt to sites that run the real protocol."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from cordp.lab.simulation.holdings import Later
    from cordp.study.simulation import Trials
    from cordp_client.participant import Contribution
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

Run = Callable[["Plan", list[Any], "Later | None"], Iterable[tuple["Result", Mask]]]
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
    is_dealt = not (split_by or study.design.is_of_clients)
    plan, options = flags.study_plan(study) if is_dealt else None, file.options()
    read = columns_of(study.design, file.check_readable(), options, False, split_by or None)
    ids = read.labels[split_by] if split_by else None
    pooled = site_of(study.design, study.layout, read, ids, options.date_format)
    for warning in pooled.warnings:
        output.warn(warning)
    if study.design.is_of_clients:
        site, sites = _clients(pooled.rows, ids, flags.clients)
        plan = flags.study_plan(study, clients=sites)
    elif plan is None:
        assert split_by
        site, sites = _split(pooled.table, split_by, read.labels[split_by], flags.clients)
        plan = flags.study_plan(study, clients=sites)
    else:
        rng = np.random.default_rng(None if seed is None else [seed, 1])
        site = simulation.deal(pooled.table, plan.clients, rng)
    tables = simulation.site_tables(study, pooled.table, site, plan.clients)
    totals_after = partial(simulation.stage_totals, plan, tables)
    totals = totals_after(())
    sent: list[Contribution] = [*totals]
    if study.design.is_of_clients:
        sent = [total.vector(plan.clip) for total in totals]
    rounds = run(plan, sent, totals_after if study.stages > 1 else None)
    trials = simulation.judge(study, plan, totals, pooled.rows, rounds, tables)
    if directory is not None:
        for name, data in report.files(study, trials.result, plan, trials.statistics).items():
            write_whole(directory / name, data)
    counts = {"rows": pooled.rows, "people": pooled.people}
    if study.design.is_of_clients:
        counts["people"] = plan.clients
    if panel_size is not None:
        counts["panel_size"] = panel_size
    (_print_json if as_json else _print_text)(study, plan, trials, counts)


def _clients(rows: int, ids: Labels | None, clients: int | None) -> tuple[Codes, int]:
    """Each row's client, and their number. Without `ids`, each row is a client."""
    from cordp.study import simulation

    if ids is not None and ids.missing()[ids.codes].any():
        raise InputError("some rows have no value under --split-by, so they could be any client's")
    client, count = (
        (np.arange(rows, dtype=np.int32), rows) if ids is None else simulation.split(ids)
    )
    if not count:
        raise InputError("the file has no rows, so there is no client")
    if clients not in (None, count):
        each = "row" if ids is None else "value under --split-by"
        raise ConfigError(
            f"the study has adjacency, so each {each} is a client. That makes {count:,}, and "
            f"--clients cannot be {clients:,}; leave it out, or use cordp plan"
        )
    return client, count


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
    parties = f"{study.design.party}s"
    output.print_line(
        f"{counts['rows']:,} rows{people} at {plan.clients:,} {parties}; "
        f"{trials.result.responders:,} {parties} are counted, in the true values too"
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
