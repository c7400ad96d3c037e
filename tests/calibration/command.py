"""Runs situations with a known truth many times, and judges each statistic against R.

usage: python tests/calibration [NAME ...] [--runs N] [--seed S] [--exact] [--public] [--figures]

Gaps are from R's figure for the same rows, in R's sampling errors. `bias` is the largest mean gap
of a figure without a caution, `error` the median figure's root mean square, and `worst` the
largest. `covered` is for population intervals without a caution, and `rejected` for true nulls.
FAILS marks a limit that is broken beyond chance, and `near` one that more runs would settle.
The exit status is 1 if anything FAILS.
"""

import argparse
import math
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cordp_common.errors import ConfigError

from . import forecasts, made_up, public, rivals, verdicts
from .reference import NO_R
from .runs import Outcome, Series, Settings, run
from .situation import Situation
from .verdicts import Finding, Share

HUGE_EPSILON = 1e6
_RUNS = 20
_HEADER = ("bias", "error", "worst", "covered", "rejected", "no value", "caution")


def _options(arguments: list[str] | None) -> argparse.Namespace:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("calibration", description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="run the situations whose name has any of these")
    add("--runs", type=int, help=f"of each situation: {_RUNS}, or 1 with --exact")
    add("--seed", type=int, default=0)
    add("--exact", action="store_true", help="at a huge ε, check that each figure is R's")
    add("--public", action="store_true", help="draw from public tables, in place of made-up rows")
    add("--forecast", action="store_true", help="check the chances that `plan --study` gives")
    add("--rivals", action="store_true", help="with --public: set curators' errors beside cordp's")
    add("--figures", action="store_true", help="a line for each figure, with its usual reason")
    add("--list", action="store_true", help="only name the situations")
    add("--epsilon", type=float, default=1.0)
    add("--people", type=int, help="in place of each situation's own number, mostly 8,000")
    add("--stages", type=int, help="for the situations that do not set their own")
    add("--version", type=int, help="of the study file, in place of the latest")
    add("--trustees", type=int, help="take the noise of a plan with so many")
    add("--workers", type=int, default=1)
    add("--cache", type=Path, metavar="FOLDER", help="keep R's answers here for later runs")
    return parser.parse_args(arguments)


def _chosen(options: argparse.Namespace) -> list[Situation]:
    every = public.SITUATIONS if options.public else made_up.SITUATIONS
    if options.public and options.names:
        every = every + public.UNSEEN
    named = [s for s in every if any(part in s.name for part in options.names or [""])]
    return [replace(each, people=options.people or each.people) for each in named]


def _outcome(options: argparse.Namespace, work: Callable, place: int) -> Any:
    """What `work` makes of one situation, or else cordp's refusal of its study."""
    keys = {name: value for name in ("stages", "version") if (value := getattr(options, name))}
    settings = Settings(
        runs=options.runs or (1 if options.exact else _RUNS),
        seed=options.seed,
        epsilon=HUGE_EPSILON if options.exact else options.epsilon,
        is_exact=options.exact,
        trustees=options.trustees,
        keys=keys,
        cache=options.cache,
    )
    try:
        return work(_chosen(options)[place], settings)
    except ConfigError as refusal:
        return refusal


def _outcomes(
    options: argparse.Namespace, work: Callable, failed: list[str]
) -> Iterator[tuple[Situation, Any]]:
    """Prints each situation's name as its outcome comes. One that is refused has `failed`."""
    situations = _chosen(options)
    with ProcessPoolExecutor(options.workers) as pool:
        each = map if options.workers == 1 else pool.map
        made = each(partial(_outcome, options, work), range(len(situations)))
        for situation, outcome in zip(situations, made, strict=True):
            print(situation.name, flush=True)
            if isinstance(outcome, ConfigError):
                failed += _failing(situation.name, [Finding(f"the study was refused: {outcome}")])
            else:
                yield situation, outcome


def _line(label: str, cells: Iterable[str]) -> str:
    return (f"{label:<44}" + "".join(f"{cell:>9}" for cell in cells)).rstrip()


def _shown(number: float, form: str) -> str:
    return "" if math.isnan(number) else format(number, form)


def _cells(series: list[Series], is_exact: bool) -> list[str]:
    if not series:
        return []
    lacking = np.mean([np.isnan(each.value).mean() for each in series])
    cautioned = np.mean([each.has_caution.mean() for each in series])
    flags = [_shown(share or math.nan, ".1%") for share in (lacking, cautioned)]
    if is_exact:
        gaps = [gap for gap in map(verdicts.largest_gap, series) if not math.isnan(gap)]
        return [_shown(max(gaps, default=math.nan), ".3f"), *flags]
    biases = [mean for mean, _ in map(verdicts.bias, series) if not math.isnan(mean)]
    errors = [size for size in map(verdicts.error, series) if not math.isnan(size)] or [math.nan]
    return [
        _shown(max(biases, key=abs, default=math.nan), "+.2f"),
        _shown(np.median(errors), ".2f"),
        _shown(max(errors), ".2f"),
        _shown(Share.joined([verdicts.covered([each]) for each in series]).rate, ".1%"),
        _shown(Share.joined([verdicts.rejected([each]) for each in series]).rate, ".1%"),
        *flags,
    ]


def _print_table(outcome: Outcome, options: argparse.Namespace) -> None:
    lines: dict[str, list[Series]] = {}
    for each in outcome.series if options.exact else verdicts.estimates(outcome.series):
        lines.setdefault(str(each.key) if options.figures else each.key.statistic, []).append(each)
    for label, series in lines.items():
        usual = series[0].words.most_common(1) if options.figures else []
        print(
            _line(f"  {label}", _cells(series, options.exact)), *(f" {words}" for words, _ in usual)
        )


def _failing(name: str, findings: Iterable[Finding]) -> list[str]:
    """Prints the findings, and gives the name if any is sure."""
    findings = list(findings)
    for finding in findings:
        print("  FAILS" if finding.is_sure else "  near ", finding.text)
    return [name] if any(finding.is_sure for finding in findings) else []


def _print_totals(outcomes: list[tuple[Situation, Outcome]]) -> None:
    """The shares of each statistic, over every situation."""
    every = [each for pair in outcomes for each in verdicts.known(*pair)]
    for name in dict.fromkeys(each.key.statistic for each in every):
        print(_line(f"  {name}", _cells([s for s in every if s.key.statistic == name], False)))
    print(_line("  all terms", _cells(verdicts.terms(every), False)))
    print(_line("  all figures", _cells(every, False)))


def _against_r(options: argparse.Namespace, failed: list[str]) -> None:
    print(_line("", ("gap", *_HEADER[-2:]) if options.exact else _HEADER))
    judge, outcomes = verdicts.judge_exact if options.exact else verdicts.judge, []
    for situation, outcome in _outcomes(options, run, failed):
        _print_table(outcome, options)
        failed += _failing(situation.name, judge(situation, outcome))
        outcomes.append((situation, outcome))
    if not options.exact:
        print("all together")
        _print_totals(outcomes)
        findings = list(verdicts.judge_all(outcomes))
        if options.public:
            findings += public.judge(outcomes, is_whole=not options.names)
        failed += _failing("all together", findings)


def _against_forecast(options: argparse.Namespace, failed: list[str]) -> None:
    print(_line("", ("promised", "given", "least")))
    for situation, promised in _outcomes(options, forecasts.promises, failed):
        rates = [runs.mean() for runs in promised.values()] or [math.nan]
        shares = (_shown(share, ".1%") for share in (np.mean(rates), min(rates)))
        print(_line("  figures, at all sizes", [str(len(promised)), *shares]))
        failed += _failing(situation.name, forecasts.judge(promised))


def _against_rivals(options: argparse.Namespace, failed: list[str]) -> None:
    """The rivals now and then err wildly, so this gives the median coefficient's median error."""
    print(_line("", rivals.NAMES))
    for _, errors in _outcomes(options, rivals.errors, failed):
        sizes, lacking = [], []
        for gaps in (errors.get(name, np.zeros((0, 0))) for name in rivals.NAMES):
            given = [np.nanmedian(abs(each)) for each in gaps if np.isfinite(each).any()]
            sizes.append(f"{np.median(given):.2g}" if given else "")
            lacking.append(f"{np.isnan(gaps).mean():.0%}" if gaps.size else "")
        print(_line("  error", sizes), _line("  no value", lacking), sep="\n")


def main(arguments: list[str] | None = None) -> int:
    options, started, failed = _options(arguments), time.monotonic(), []
    if not (situations := _chosen(options)):
        sys.exit("no situation has such a name; --list shows them")
    if options.list:
        print(*(situation.name for situation in situations), sep="\n")
        return 0
    if options.forecast:
        _against_forecast(options, failed)
    elif not shutil.which("Rscript"):
        sys.exit(NO_R)
    else:
        (_against_rivals if options.rivals else _against_r)(options, failed)
    took = f"{len(situations)} situation(s) in {time.monotonic() - started:.0f} s"
    print(f"{took}; these fail: {'; '.join(failed)}" if failed else f"{took}; none fails")
    return int(bool(failed))
