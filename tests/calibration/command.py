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
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cordp_common.errors import ConfigError

from . import made_up, public, verdicts
from .reference import NO_R
from .runs import Outcome, Series, Settings, run
from .situation import Situation
from .verdicts import Finding, Share

HUGE_EPSILON = 1e6
_HEADER = ("bias", "error", "worst", "covered", "rejected", "no value", "caution")


def _options(arguments: list[str] | None) -> argparse.Namespace:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("calibration", description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="run the situations whose name has any of these")
    add("--runs", type=int, help="of each situation: 40, or 1 with --exact")
    add("--seed", type=int, default=0)
    add("--exact", action="store_true", help="at a huge ε, check that each figure is R's")
    add("--public", action="store_true", help="draw from public tables, in place of made-up rows")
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
    named = [s for s in every if any(part in s.name for part in options.names or [""])]
    return [replace(each, people=options.people or each.people) for each in named]


def _outcome(options: argparse.Namespace, place: int) -> Outcome | str:
    """Or else why cordp refused the study."""
    keys = {name: value for name in ("stages", "version") if (value := getattr(options, name))}
    settings = Settings(
        runs=options.runs or (1 if options.exact else 40),
        seed=options.seed,
        epsilon=HUGE_EPSILON if options.exact else options.epsilon,
        is_exact=options.exact,
        trustees=options.trustees,
        keys=keys,
        cache=options.cache,
    )
    try:
        return run(_chosen(options)[place], settings)
    except ConfigError as error:
        return str(error)


def _outcomes(options: argparse.Namespace, count: int) -> Iterator[Outcome | str]:
    if options.workers == 1:
        yield from map(partial(_outcome, options), range(count))
        return
    with ProcessPoolExecutor(options.workers) as pool:
        yield from pool.map(partial(_outcome, options), range(count))


def _line(label: str, cells: Iterable[str]) -> str:
    return (f"{label:<44}" + "".join(f"{cell:>9}" for cell in cells)).rstrip()


def _shown(number: float, form: str) -> str:
    return "" if math.isnan(number) else format(number, form)


def _cells(series: list[Series], is_exact: bool) -> list[str]:
    lacking = np.mean([np.isnan(each.value) for each in series])
    cautioned = np.mean([each.has_caution for each in series])
    flags = [_shown(share or math.nan, ".0%") for share in (lacking, cautioned)]
    if is_exact:
        gaps = [gap for gap in map(verdicts.largest_gap, series) if not math.isnan(gap)]
        return [_shown(max(gaps, default=math.nan), ".3f"), *flags]
    biases = [mean for mean, _ in map(verdicts.bias, series) if not math.isnan(mean)]
    errors = [size for size in map(verdicts.error, series) if not math.isnan(size)] or [math.nan]
    return [
        _shown(max(biases, key=abs, default=math.nan), "+.2f"),
        _shown(np.median(errors), ".2f"),
        _shown(max(errors), ".2f"),
        _shown(verdicts.covered(series).rate, ".1%"),
        _shown(verdicts.rejected(series).rate, ".1%"),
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


def _print_findings(findings: Iterable[Finding]) -> bool:
    """Whether any is sure."""
    findings = list(findings)
    for finding in findings:
        print("  FAILS" if finding.is_sure else "  near ", finding.text)
    return any(finding.is_sure for finding in findings)


def _print_totals(outcomes: list[tuple[Situation, Outcome]]) -> None:
    every = [verdicts.known(*pair) for pair in outcomes]
    shares = {
        "intervals covered": Share.joined([verdicts.covered(series) for series in every]),
        "terms' intervals covered": Share.joined(
            [verdicts.covered(verdicts.terms(s)) for s in every]
        ),
        "terms with a caution or no value": Share.joined(
            [verdicts.flagged(verdicts.terms(series)) for series in every]
        ),
    }
    shares |= {f"{name} falsely rejected": s for name, s in verdicts.rejections(every).items()}
    for label, share in shares.items():
        print(_line(f"  {label}", [_shown(share.rate, ".1%"), f"of {share.chances.sum():.0f}"]))


def main(arguments: list[str] | None = None) -> int:
    options, started = _options(arguments), time.monotonic()
    if not (situations := _chosen(options)):
        sys.exit("no situation has such a name; --list shows them")
    if options.list:
        print(*(situation.name for situation in situations), sep="\n")
        return 0
    if not shutil.which("Rscript"):
        sys.exit(NO_R)
    if options.cache:
        options.cache.mkdir(parents=True, exist_ok=True)
    print(_line("", ("gap", *_HEADER[-2:]) if options.exact else _HEADER))
    judge, outcomes, failed = verdicts.judge_exact if options.exact else verdicts.judge, [], []
    for situation, outcome in zip(situations, _outcomes(options, len(situations)), strict=True):
        print(situation.name)
        if isinstance(outcome, str):
            findings = [Finding(f"the study was refused: {outcome}")]
        else:
            _print_table(outcome, options)
            outcomes.append((situation, outcome))
            findings = judge(situation, outcome)
        if _print_findings(findings):
            failed.append(situation.name)
        sys.stdout.flush()
    if not options.exact:
        print("all together")
        _print_totals(outcomes)
        findings = list(verdicts.judge_all(outcomes))
        if options.public:
            findings += public.judge(outcomes, is_whole=not options.names)
        if _print_findings(findings):
            failed.append("all together")
    took = f"{len(situations)} situations in {time.monotonic() - started:.0f} s"
    print(f"{took}; these fail: {'; '.join(failed)}" if failed else f"{took}; none fails")
    return int(bool(failed))
