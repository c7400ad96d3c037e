"""`cordp ask` and `cordp status`: an analyst's commands."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Option

from cordp.cli import output, rounds, signals
from cordp.cli.network import IdentityPath, NetworkPath, PartyId
from cordp.cli.options import Json, grouped
from cordp_common.errors import ConfigError, StateError
from cordp_common.limits import RETRY_FOR

if TYPE_CHECKING:
    from cordp.network.analyst import Network
    from cordp.network.results import StudyResult
    from cordp.study import Study


@dataclass(frozen=True)
class AnalystFlags:
    network: NetworkPath
    name: PartyId
    identity: IdentityPath
    retry_for: Annotated[
        float, Option(metavar="S", help="Seconds to keep trying a hub that is away.")
    ] = RETRY_FOR

    def connect(self) -> "Network":
        from cordp.network.analyst import Network

        return Network(self.network, id=self.name, identity=self.identity, retry_for=self.retry_for)


@grouped
def ask(
    analyst: AnalystFlags,
    study_file: Annotated[Path | None, Argument(metavar="[STUDY]", help="A study file.")] = None,
    directory: Annotated[
        Path | None,
        Option("--output", metavar="DIR", help="Write report.html and statistics.csv here."),
    ] = None,
    plan: Annotated[
        bool, Option("--plan", help="Forecast the errors. It sends and spends nothing.")
    ] = False,
    rows: Annotated[
        int | None, Option(help="With --plan: your guess of the people at all sites together.")
    ] = None,
    sites: Annotated[
        str | None, Option(metavar="A,B", help="The sites to ask. Default: all.")
    ] = None,
    min_sites: Annotated[
        int | None, Option(help="The fewest of them that it may start with. Default: all.")
    ] = None,
    wait: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Seconds to wait for approvals, and for sites that are offline. "
            "Default: 600 for approvals and 20 for a site; a week with --no-wait.",
        ),
    ] = None,
    no_wait: Annotated[
        bool, Option("--no-wait", help="Print the study's id, for a later --result.")
    ] = False,
    again: Annotated[
        bool, Option("--again", help="Pay for a fresh result, though the same was asked before.")
    ] = False,
    result_id: Annotated[
        str | None, Option("--result", metavar="ID", help="Fetch an earlier study's result.")
    ] = None,
    cancel_id: Annotated[
        str | None, Option("--cancel", metavar="ID", help="Withdraw a study that has yet to end.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a study on a network's sites, and print its results."""
    if [study_file, result_id, cancel_id].count(None) != 2:
        raise ConfigError("give a study file, --result ID or --cancel ID, and only one of them")
    of_a_study = {"--plan": plan, "--rows": rows, "--sites": sites, "--min-sites": min_sites}
    for flag, value in (of_a_study | {"--again": again}).items():
        if study_file is None and value is not None and value is not False:
            raise ConfigError(f"{flag} is for a study file, not for --result or --cancel")
    if rows is not None and not plan:
        raise ConfigError("--rows is a guess for the forecast, so it needs --plan")
    network = analyst.connect()
    if cancel_id is not None:
        _print_entry(network.cancel(cancel_id), as_json)
    elif result_id is not None:
        rounds.prepare_directory(directory)
        _print_result(network.result(result_id, wait=0 if no_wait else wait), directory, as_json)
    else:
        assert study_file is not None
        study, chosen = network.study(study_file), _site_names(sites, network.sites)
        if plan:
            from cordp.cli.study import show_plan

            show_plan(study, network.plan(study, chosen, min_sites, rows), as_json)
            return
        asking: dict[str, Any] = {"sites": chosen, "min_sites": min_sites, "wait": wait}
        if no_wait:
            _print_entry(network.submit(study, again=again, **asking), as_json)
            return
        rounds.prepare_directory(directory)
        _refuse_other_results(directory, study)
        result = network.run(study, again=again, **asking)
        _print_result(cast("StudyResult", result), directory, as_json)


@grouped
def status(analyst: AnalystFlags, as_json: Json = False) -> None:
    """Show who in a network is online, what the sites have spent, and the studies so far."""
    found = analyst.connect().status()
    if as_json:
        output.print_json(found)
        return
    budgets = [
        (
            site["id"],
            _online(site),
            _or_unknown(site["epsilon_spent"]),
            _or_unknown(site["max_epsilon"]),
        )
        for site in found["sites"]
    ]
    output.print_table("Sites", ("id", "status", "epsilon spent", "of"), budgets)
    trustees = [(trustee["id"], _online(trustee)) for trustee in found["trustees"]]
    output.print_table("Trustees", ("id", "status"), trustees)
    studies = [
        (study["id"], study["analyst"], study["asked"], study["epsilon"], _state(study))
        for study in found["studies"]
    ]
    if not studies:
        output.print_line("\nNo study has been asked yet.")
        return
    title = "Studies"
    if len(studies) < found["study_count"]:
        title = f"The latest {len(studies)} of {found['study_count']:,} studies"
    output.print_table(title, ("id", "analyst", "asked", "epsilon", "status"), studies)


def _site_names(text: str | None, known: list[str]) -> list[str] | None:
    if text is None:
        return None
    return [text] if text in known else [name.strip() for name in text.split(",") if name.strip()]


def _refuse_other_results(directory: Path | None, study: "Study") -> None:
    from cordp.network.results import saved_study

    if directory and saved_study(directory) not in (None, json.loads(study.canonical)):
        raise ConfigError(f"{directory} has the results of another study; choose another --output")


def _print_result(result: "StudyResult", directory: Path | None, as_json: bool) -> None:
    """Writes the files and then prints, so that a script which sees the output can read them."""
    fault = None
    try:
        _refuse_other_results(directory, result.study)
        if directory is not None:
            with signals.saving():
                result.save(directory)
    except StateError as error:
        fault = error
    if as_json:
        output.print_json(result.summary())
    else:
        rounds.show(result.shown())
    if fault:
        raise StateError(f"{fault}; the result is printed, and --result {result.id} gives it again")


def _print_entry(study: dict[str, Any], as_json: bool) -> None:
    if as_json:
        output.print_json(study)
        return
    output.print_line(study["id"])
    if study["status"] in ("waiting", "running", "finished"):
        output.note(f"it is {_state(study)}; --result {study['id']} fetches its result")
    else:
        output.note(f"it is {study['status']}: {study['reason']}")


def _online(party: dict[str, Any]) -> str:
    return "online" if party["online"] else "offline"


def _or_unknown(value: float | None) -> float | str:
    return "unknown" if value is None else value


def _state(study: dict[str, Any]) -> str:
    if study["status"] == "running":
        return f"running, {study['stages_closed']} of {study['stages']} stages done"
    if study["awaited"]:
        return f"waiting for {', '.join(study['awaited'])}"
    return str(study["status"])
