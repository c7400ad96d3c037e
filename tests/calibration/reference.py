"""Asks R for a study's ordinary figures on many tables at once. One R process serves them all.

The calls are made from the study file alone, so nothing of cordp's own reading is in them.
"""

import atexit
import csv
import hashlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

SCRIPT = Path(__file__).with_name("reference.R")
NO_R = "the calibration needs R: apt-get install r-base-core r-cran-survival r-cran-sandwich"


class Key(NamedTuple):
    """What names a figure in a situation, which has one table of each kind."""

    group: str
    statistic: str
    level: str

    def __str__(self) -> str:
        return " ".join(
            filter(None, (self.statistic, self.level, self.group and f"[{self.group}]"))
        )


class Ordinary(NamedTuple):
    """A figure of the pooled rows, and its sampling error. A ratio is its logarithm."""

    value: float
    error: float


def key_of(group: Iterable[str], statistic: str, level: object) -> Key:
    if statistic in ("survival", "incidence", "at_risk", "quantile"):
        level = f"{float(level):.6g}"
    if statistic == "covariance":
        level = " & ".join(sorted(level.split(" & ")))
    return Key(", ".join(sorted(group)), statistic, level or "")


def ordinary(
    document: dict, tables: Iterable[pd.DataFrame], robust: bool, kept_in: Path | None = None
) -> list[dict[Key, Ordinary]]:
    """Each table's figures. With `kept_in`, R is never asked the same thing twice."""
    with tempfile.TemporaryDirectory() as name:
        folder, digest, sizes = Path(name), hashlib.sha256(SCRIPT.read_bytes()), []
        with (folder / "cells.bin").open("wb") as cells:
            for table in tables:
                columns = _columns(document, table)
                block = np.array([values for values, _ in columns.values()], np.float64).tobytes()
                cells.write(block)
                digest.update(block)
                sizes.append(len(table))
        labels = ", ".join(f"`{name}` = {_r(labels)}" for name, (_, labels) in columns.items())
        job = f"labels <- list({labels})\nsizes <- {_r(sizes)}\n{_analysis(document, robust)}"
        digest.update(job.encode())
        answer = (kept_in or folder) / f"{digest.hexdigest()}.csv"
        if not answer.exists():
            (folder / "job.R").write_text(job)
            _ask(folder)
            answer.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(folder / "figures.csv", answer)
        figures = [{} for _ in sizes]
        for line in csv.DictReader(answer.read_text().splitlines()):
            key = key_of(filter(None, line["group"].split(", ")), line["statistic"], line["level"])
            figures[int(line["table"])][key] = Ordinary(float(line["value"]), float(line["error"]))
        return figures


@cache
def _process() -> subprocess.Popen:
    """It ends when its input closes."""
    pipe = subprocess.PIPE
    process = subprocess.Popen(["Rscript", "--vanilla", SCRIPT], stdin=pipe, stdout=pipe, text=True)
    atexit.register(process.communicate)
    return process


def _ask(folder: Path) -> None:
    print(folder, file=_process().stdin, flush=True)
    if _process().stdout.readline() != "done\n":
        _process.cache_clear()
        raise RuntimeError("R failed, and says why above")


def _columns(document: dict, table: pd.DataFrame) -> dict[str, tuple[np.ndarray, list[str]]]:
    """Each column as numbers, with its labels if those are places among categories."""
    columns = {}
    for name, spec in document["columns"].items():
        if "range" in spec:
            columns[name] = np.clip(table[name].to_numpy(float), *spec["range"]), []
        else:
            listed = [str(category) for category in spec["categories"]]
            codes, values = pd.factorize(table[name])
            places = [listed.index(str(v)) if str(v) in listed else np.nan for v in values]
            columns[name] = np.array([*places, np.nan])[codes], [f"={text}" for text in listed]
    if "person" in document:
        columns[".person"] = pd.factorize(table[document["person"]])[0] + 1, []
    for model in document.get("regression", ()):
        if columns[outcome := model["outcome"]][1]:
            columns[outcome] = _fates(columns[outcome], model), []
    for model in document.get("survival", ()):
        end = document["columns"][model["time"]]["range"][1]
        fate = _fates(columns[model["event"]], model)
        columns[".fate"] = fate * (table[model["time"]].to_numpy(float) <= end), []
        columns[".exit"] = columns[model["time"]]
        columns[".entry"] = columns.get(model.get("entry"), (np.full(len(table), -1.0), []))
    return columns


def _fates(column: tuple[np.ndarray, list[str]], model: dict) -> np.ndarray:
    """1 for the event, 2 for a competing one, and 0 for neither."""
    values, labels = column
    if not labels:
        return values
    event = labels.index(f"={model.get('event_value', 1)}")
    others = [labels.index(f"={name}") for name in model.get("competing", ())]
    return np.select([np.isnan(values), values == event, np.isin(values, others)], [np.nan, 1, 2])


def _analysis(document: dict, robust: bool) -> str:
    overall = f"function(d) rbind({', '.join(_calls(document, robust))})"
    groups = [f"by_group(d, {_r(name)}, overall)" for name in document.get("group_by", ())]
    return (
        f"overall <- {overall}\nanalyse <- function(d) rbind({', '.join(['overall(d)', *groups])})"
    )


def _calls(document: dict, robust: bool) -> Iterator[str]:
    for name, spec in document["columns"].items():
        if "range" in spec and spec.get("weight", 1):
            yield f"described(d, {_r(name)}, {_r(spec.get('quantiles'))})"
    if "correlation" in document:
        yield "correlation(d, {}, {})".format(*map(_r, document["correlation"]["columns"]))
    for table in document.get("crosstab", ()):
        yield "crosstab(d, {}, {})".format(*map(_r, table["columns"]))
    for model in document.get("regression", ()):
        formula = f"`{model['outcome']}` ~ {_sum(model['predictors'])}"
        others = model.get("family", "linear"), model.get("case_weights"), model.get("exposure")
        yield f"regression(d, {formula}, {', '.join(map(_r, others))})"
    for model in document.get("survival", ()):
        span, by = document["columns"][model["time"]]["range"], model.get("by")
        edges = np.linspace(*span, model.get("bins", 10) + 1).round(12).tolist()
        yield f"curves(d, {_r(edges)}, {_r(by)}, {_r('competing' in model)})"
        if terms := list(dict.fromkeys(filter(None, [by, *model.get("predictors", ())]))):
            strata = f" + strata(`{model['strata']}`)" if "strata" in model else ""
            weights = model.get("case_weights")
            counted_as = ("" if by else "model") if "predictors" in model else None
            others = ", ".join(map(_r, (robust, weights, counted_as)))
            yield f"hazards(d, .time ~ {_sum(terms)}{strata}, {others})"


def _sum(terms: list[str]) -> str:
    return " + ".join(":".join(f"`{name}`" for name in term.split(":")) for term in terms)


def _r(value: object) -> str:
    if isinstance(value, list):
        return f"c({', '.join(map(_r, value))})"
    if value is None:
        return "NULL"
    return str(value).upper() if isinstance(value, bool) else json.dumps(value)
