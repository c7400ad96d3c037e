"""`cordp.Network`: an analyst's questions to a standing network of sites."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypedDict, Unpack

from cordp.inputs.names import name_key, quoted
from cordp.network import studies
from cordp.network.asking import Visit, Wait, as_json, check_id
from cordp.network.file import NetworkFile
from cordp.network.formula import parse_formula
from cordp.network.link import Link
from cordp.network.request import Request, choose_sites, plan_for
from cordp.network.results import StudyForecast, StudyResult
from cordp.study import Study
from cordp.study.variables import Factor, Measure, Variable
from cordp_common import limits
from cordp_common.errors import ConfigError
from cordp_common.files import PathLike
from cordp_common.masking.identity import Identity
from cordp_common.planning.plan import Plan
from cordp_common.transport.network import is_served_by_this_thread

Columns = Mapping[str, Mapping[str, Any]]
Names = str | Sequence[str]


class Asking(TypedDict, total=False):
    """The keywords of `Network.run`, which every call that spends takes."""

    plan: bool
    rows: int | None
    sites: Names | None
    min_sites: int | None
    wait: float | None
    again: bool


class Network:
    """Asks the sites of a network, through its hub. Every call blocks, also in Jupyter.

    A call that spends returns a result with `statistics`, `to_frame()` and `save(directory)`, which
    a notebook shows as the report. It holds no connection between calls, so there is none to close.

    Args:
        file: The path of the network file.
        id: Your id among its analysts.
        identity: The path of your key, from `cordp keygen`.
        progress: Whether to print each step of a study to standard error.
        retry_for: Seconds to keep trying a hub that is away.

    Raises:
        ConfigError: A file, a study or a setting has a mistake. Nothing was sent.
        RefusedError: The hub does not admit you, or your request.
        SessionError: A site declined, is offline or cannot pay, or the hub cannot be reached.
    """

    def __init__(
        self,
        file: PathLike,
        *,
        id: str,
        identity: PathLike,
        progress: bool = True,
        retry_for: float = limits.RETRY_FOR,
    ) -> None:
        self._file, self._identity = NetworkFile.load(file), Identity.load(Path(identity))
        self._file.check_own(id, self._identity, "analyst")
        self._id, self._shows_progress = id, progress
        self._retry_for = limits.seconds("retry_for", retry_for)

    def __repr__(self) -> str:
        return f"Network({self._file.name!r}, sites={self.sites}, columns={list(self.columns)})"

    @property
    def sites(self) -> list[str]:
        """The ids of the network's sites."""
        return list(self._file.sites.ids)

    @property
    def columns(self) -> dict[str, dict[str, Any]]:
        """All that a study may read, with each column's keys in the network file."""
        return {name: dict(keys) for name, keys in self._file.columns.items()}

    def status(self) -> dict[str, Any]:
        """Who is online, what each site has spent, and the latest studies. It costs nothing."""
        with self._visit() as visit:
            return visit.status()

    def describe(
        self,
        *names: str,
        epsilon: float,
        by: Names = (),
        where: str | None = None,
        columns: Columns | None = None,
        delta: float | None = None,
        **asking: Unpack[Asking],
    ) -> StudyResult | StudyForecast:
        """A first table: each number's mean and standard deviation, and each category's count.

        Args:
            names: The columns to describe. By default, all that have a range or categories.
            epsilon: What this costs each site. The fewer the columns, the less noise in each.
            by: Columns with categories. There are figures for each group, and overall.
            where: An expression that chooses the rows, such as "age >= 50".
            columns: Keys that replace the network's, or derive a column, as under a study's
                [columns]: {"band": {"from": "age", "edges": [18, 65, 100]}}.
            delta: The study's δ; 1e-6 by default.
            asking: `plan`, `rows`, `sites`, `min_sites`, `wait` and `again`, as for `run`.
        """
        chosen = [name for each in names for name in _names(each)] or list(self._file.variables)
        listed = _only_serving(columns)
        for name in [*chosen, *_names(by)]:
            own = next((each for each in listed if name_key(each) == name_key(name)), name)
            listed[own] = self._described(own, (columns or {}).get(own, {}))
        keys = {"columns": listed, "group_by": _names(by), "where": where}
        return self.run(keys | {"epsilon": epsilon, "delta": delta}, **asking)

    def regress(
        self,
        formula: str,
        *,
        epsilon: float,
        family: str = "linear",
        event_value: Any = None,
        exposure: str | None = None,
        case_weights: str | None = None,
        by: Names = (),
        where: str | None = None,
        columns: Columns | None = None,
        stages: int | None = None,
        delta: float | None = None,
        **asking: Unpack[Asking],
    ) -> StudyResult | StudyForecast:
        """Fits a model to the rows of all sites together.

        Args:
            formula: Such as "died ~ age + sex * arm". `a:b` is a product, and `a * b` is
                `a + b + a:b`. An odd name goes in backticks. It is never evaluated.
            epsilon: What this costs each site, over all stages.
            family: "linear", "logistic" or "poisson".
            event_value: For a logistic model, the category that is the event, unless it is 1.
            exposure: For a Poisson model, the column whose logarithm is the offset.
            case_weights: A column that weights each row.
            by: Columns with categories. The model is fitted in each group, and overall.
            where: As for `describe`, and so are `columns` and `delta`.
            stages: The rounds that it is fitted in, from 4 to 20; 10 by default.
            asking: `plan`, `rows`, `sites`, `min_sites`, `wait` and `again`, as for `run`.
        """
        outcome, predictors = parse_formula(formula)
        is_redefined = name_key(outcome) in map(name_key, _only_serving(columns))
        if family == "linear" and isinstance(self._variable(outcome), Factor) and not is_redefined:
            raise ConfigError(
                f"{quoted(outcome)} has categories, and a linear model needs a number; "
                'pass family="logistic"'
            )
        model = {"family": family, "outcome": outcome, "predictors": predictors}
        more = {"event_value": event_value, "exposure": exposure, "case_weights": case_weights}
        keys = {"regression": [model | more], "columns": _only_serving(columns), "where": where}
        settings = {"group_by": _names(by), "stages": stages, "epsilon": epsilon, "delta": delta}
        return self.run(keys | settings, **asking)

    def survival(
        self,
        time: str,
        event: str,
        *,
        epsilon: float,
        by: str | None = None,
        predictors: Names = (),
        event_value: Any = None,
        entry: str | None = None,
        competing: Sequence[Any] | None = None,
        strata: str | None = None,
        case_weights: str | None = None,
        bins: int | None = None,
        where: str | None = None,
        columns: Columns | None = None,
        stages: int | None = None,
        delta: float | None = None,
        **asking: Unpack[Asking],
    ) -> StudyResult | StudyForecast:
        """Survival curves and hazard ratios.

        Args:
            time: The column with each person's time to the event, or to censoring.
            event: The column that says which it was.
            epsilon: What this costs each site, over all stages.
            by: A column with categories, for a curve each and the hazard ratios between them.
            predictors: Columns to adjust those ratios for, and products such as "age:sex".
            event_value: The category that is the event, unless it is 1.
            entry: The column with the time from which a person is at risk.
            competing: Categories that are competing events. They add cumulative incidence.
            strata: A column with a baseline for each category, in the adjusted model.
            case_weights: A column that weights each row, in the adjusted model.
            bins: The number of equal periods that the range of `time` is cut into.
            where: As for `describe`, and so are `columns` and `delta`.
            stages: As for `regress`.
            asking: `plan`, `rows`, `sites`, `min_sites`, `wait` and `again`, as for `run`.
        """
        curves = {"time": time, "event": event, "event_value": event_value, "by": by, "bins": bins}
        model = {"predictors": _names(predictors), "strata": strata, "case_weights": case_weights}
        table = curves | model | {"entry": entry, "competing": competing}
        keys = {"survival": [table], "columns": _only_serving(columns), "where": where}
        return self.run(keys | {"stages": stages, "epsilon": epsilon, "delta": delta}, **asking)

    def run(
        self,
        study: Study | Mapping[str, Any] | PathLike,
        *,
        plan: bool = False,
        rows: int | None = None,
        sites: Names | None = None,
        min_sites: int | None = None,
        wait: float | None = None,
        again: bool = False,
    ) -> StudyResult | StudyForecast:
        """Runs a study, and returns its results. If the call is cut short, the study goes on.

        Args:
            study: The path of a study file, or a dict with such a file's keys.
            plan: Returns the forecast of its errors instead, and sends and spends nothing.
            rows: With `plan`, your guess of the people that it keeps, at all sites together.
            sites: The ids of the sites to ask; all by default.
            min_sites: The fewest of them that it may start with; all by default.
            wait: Seconds to wait for approvals and for sites that are offline. By default that is
                600 for approvals, and 20 for a site that is offline.
            again: Pays for a fresh result, if you have asked the same before. Otherwise you get
                the stored one for nothing.
        """
        study, patience = self.study(study), Wait.of(wait)
        if plan:
            return StudyForecast(study, self.plan(study, sites, min_sites, rows))
        if rows is not None:
            raise ConfigError("rows is a guess for the forecast, so it needs plan")
        request = self._request(study, sites, min_sites, patience)
        with self._visit() as visit:
            entry = visit.ask(request, patience, again=again)
            if entry.id == request.id:  # the hub ends its wait
                return visit.result(entry, study)
            return visit.result(entry, study, patience.approval)

    def submit(
        self,
        study: Study | Mapping[str, Any] | PathLike,
        *,
        sites: Names | None = None,
        min_sites: int | None = None,
        wait: float | None = None,
        again: bool = False,
    ) -> dict[str, Any]:
        """As `run`, but returns at once, with the study's `id` and `status`, for `result`.

        The hub waits a week for approvals and for sites that are offline, unless `wait` says.
        """
        patience = Wait.of(wait, is_attended=False)
        request = self._request(self.study(study), sites, min_sites, patience)
        with self._visit() as visit:
            return as_json(visit.ask(request, patience, again=again))

    def result(self, id: str, *, wait: float | None = None) -> StudyResult:
        """The results of a study that you asked for, once it ends. It costs nothing.

        It waits 600 seconds, or `wait`, for one that has yet to be approved.
        """
        check_id(id)
        patience = Wait.of(wait)
        with self._visit() as visit:
            return visit.result(visit.entry(id), None, patience.approval)

    def cancel(self, id: str) -> dict[str, Any]:
        """Withdraws a study of yours, and gives its `status`. What was spent stays spent."""
        check_id(id)
        with self._visit() as visit:
            return as_json(visit.cancel(id))

    def study(self, study: Study | Mapping[str, Any] | PathLike) -> Study:
        """A study as it would run, with all that it inherits from the network. Nothing is sent."""
        if isinstance(study, Study):
            studies.check(self._file, study)
            return study
        if isinstance(study, Mapping):
            return studies.complete(self._file, _as_in_a_file(study))
        if isinstance(study, str | os.PathLike):
            return studies.load(self._file, study)
        raise ConfigError(f"a study is a file's path or a dict, not {type(study).__name__}")

    def plan(
        self,
        study: Study,
        sites: Names | None = None,
        min_sites: int | None = None,
        rows: int | None = None,
    ) -> Plan:
        """The `cordp.Plan` that a study would run with, on these sites. Nothing is sent."""
        chosen, least = choose_sites(self._file, _sites(sites), min_sites)
        return plan_for(self._file, study, len(chosen), least, rows)

    def _variable(self, name: str) -> Variable | None:
        variables = {name_key(each): it for each, it in self._file.variables.items()}
        return variables.get(name_key(name))

    def _described(self, name: str, own: Mapping[str, Any]) -> dict[str, Any]:
        """A column's keys, with a standard deviation if it is a number and nobody has said."""
        theirs = self._variable(name)
        is_cut = "categories" in own or "edges" in own
        is_number = "range" in own or (isinstance(theirs, Measure) and not is_cut)
        return {"std": True, **own} if is_number else dict(own)

    def _request(
        self, study: Study, sites: Names | None, min_sites: int | None, wait: Wait
    ) -> Request:
        request = Request.sign(
            self._file,
            self._id,
            self._identity,
            study,
            expires=wait.expiry(),
            sites=_sites(sites),
            min_sites=min_sites,
        )
        request.plan()  # it may raise
        return request

    def _visit(self) -> AbstractContextManager[Visit]:
        if is_served_by_this_thread(self._file.hub):
            raise ConfigError("a Network would block the event loop of its hub; use another thread")
        link = Link(self._file, self._id, self._identity, "analyst", retry_for=self._retry_for)
        return Visit.of(link, self._say)

    def _say(self, line: str) -> None:
        if self._shows_progress or line.startswith("warning:"):
            print(line, file=sys.stderr, flush=True)


def _names(names: Names | None) -> list[str]:
    if names is None:
        return []
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise ConfigError(f"expected a name or a list of names, not {str(names)[:80]}")
    return listed


def _sites(sites: Names | None) -> list[str] | None:
    return None if sites is None else _names(sites)


def _only_serving(columns: Columns | None) -> dict[str, Any]:
    """The columns that a call defines, which cost nothing unless they are described."""
    given = {} if columns is None else columns
    if not isinstance(given, Mapping) or not all(isinstance(it, Mapping) for it in given.values()):
        raise ConfigError('columns must be a dict such as {"age": {"range": [50, 90]}}')
    return {name: {"weight": 0, **keys} for name, keys in given.items()}


def _as_in_a_file(value: Any, depth: int = 0) -> Any:
    """With a tuple as a list, NumPy's values as Python's, and a key that is None left out."""
    if depth > 8:
        raise ConfigError("the study is nested too deeply")
    if isinstance(value, Mapping):
        return {str(k): _as_in_a_file(it, depth + 1) for k, it in value.items() if it is not None}
    if isinstance(value, list | tuple | range):
        return [_as_in_a_file(each, depth + 1) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
