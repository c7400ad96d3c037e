"""A joint study at ten clinics, each with its own CSV file and its own process.

usage: python examples/clinics.py [--output DIR]      (needs statsmodels)

The rows are those of the RAND Health Insurance Experiment, collected by the RAND Corporation and in
the public domain, as statsmodels ships them from Cameron and Trivedi, "Microeconometrics: Methods
and Applications" (2005). A row is one person's year. The data has no ids, so the unit protected
here is the row. In real use each clinic runs its `cordp client` line on its own machine.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

CORDP = [sys.executable, "-m", "cordp"]
STUDY = Path(__file__).with_name("rand.toml")
SHARES = (0.30, 0.20, 0.14, 0.10, 0.08, 0.06, 0.05, 0.04, 0.02, 0.01)


def rand_rows() -> pd.DataFrame:
    """The 20,190 rows, under the study's names."""
    from statsmodels.datasets import randhie

    data = randhie.load_pandas().data
    rated = [data.hlthg == 1, data.hlthf == 1, data.hlthp == 1]
    return pd.DataFrame(
        {
            "visits": data.mdvis,
            "diseases": data.disea,
            "deductible": np.where(data.idp == 1, "yes", "no"),
            "health": np.select(rated, ["good", "fair", "poor"], "excellent"),
        }
    )


def deal(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Runs of rows of very different lengths, so the clinics differ in size and in kind."""
    ends = np.round(np.cumsum([0, *SHARES]) * len(rows)).astype(int)
    return [rows[start:stop] for start, stop in itertools.pairwise(ends)]


def save(rows: pd.DataFrame, number: int, directory: Path) -> Path:
    """Writes one clinic's file, in one of two house styles."""
    path = directory / f"clinic-{number}.csv"
    if number % 2:
        rows.to_csv(path, index=False)
    else:
        rows.iloc[:, ::-1].rename(columns=str.title).to_csv(path, index=False, sep=";", decimal=",")
    return path


def run_study(study: Path, files: list[Path], output: Path) -> dict[str, Any]:
    """Starts the server and a client for each file, and returns the server's result."""
    serve = ["serve", f"--study={study}", f"--clients={len(files)}", f"--output={output}", "--json"]
    with ExitStack() as stack:

        def start(*arguments: str, **streams: Any) -> subprocess.Popen[str]:
            process = subprocess.Popen([*CORDP, *arguments], text=True, **streams)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        server = start(*serve, "--listen=127.0.0.1:0", "--log-format=json", **pipes)
        client = ["client", f"--server={address_of(server)}", f"--study={study}"]
        clients = [
            start(*client, f"--id={f.stem}", f"--input={f}", "--log-level=error", **pipes)
            for f in files
        ]
        for process in (*clients, server):
            printed, errors = process.communicate()
            if process.returncode:
                has_failed = process is not server and server.poll()
                sys.exit(server.communicate()[1] if has_failed else errors)
    result: dict[str, Any] = json.loads(printed)
    return result


def address_of(server: subprocess.Popen[str]) -> str:
    said = ""
    for line in server.stderr or ():
        if '"address"' in line:
            return str(json.loads(line)["address"])
        said += line
    sys.exit(said)


def pooled_figures(rows: pd.DataFrame) -> dict[str, tuple[tuple[Any, ...], float]]:
    """Some of the study's statistics as pandas gives them, each with the key of its record."""
    visits, diseases = rows.visits.clip(0, 20), rows.diseases.clip(0, 40)
    by_plan = visits.groupby(rows.deductible).mean()
    predictors = np.column_stack([np.ones(len(rows)), diseases, rows.deductible == "yes"])
    _, slope, effect = np.linalg.lstsq(predictors, visits, rcond=None)[0]
    return {
        "mean visits": ((None, "mean", None), visits.mean()),
        "  with a deductible": (("yes", "mean", None), by_plan["yes"]),
        "  without": (("no", "mean", None), by_plan["no"]),
        "standard deviation": ((None, "std", None), visits.std()),
        "correlation with diseases": ((None, "correlation", "diseases"), visits.corr(diseases)),
        "visits for each disease": ((None, "coefficient", "diseases"), slope),
        "visits for a deductible": ((None, "coefficient", "deductible=yes"), effect),
    }


def print_comparison(result: dict[str, Any], rows: pd.DataFrame, output: Path | None) -> None:
    """Prints the private figures beside those of the pooled rows."""
    found = {
        (r["group"].get("deductible"), r["statistic"], r["level"]): r
        for r in result["statistics"]
        if r["column"] == "visits"
    }
    print(f"{len(rows):,} rows at {result['responders']} clinics, each row private at epsilon 1")
    print(f"{'':26}{'private':>8}{'95% interval':>20}{'pooled':>9}")
    for label, (key, pooled) in pooled_figures(rows).items():
        interval = "{low:.3f} to {high:.3f}".format(**found[key])
        print(f"{label:26}{found[key]['value']:8.3f}{interval:>20}{pooled:9.3f}")
    print(f"All of it is in {output / 'report.html'}" if output else "--output DIR keeps a report.")


def main() -> None:
    parser = argparse.ArgumentParser(description="A joint study at ten clinics.")
    parser.add_argument("--output", type=Path, help="keep statistics.csv and report.html here")
    output, rows = parser.parse_args().output, rand_rows()
    with tempfile.TemporaryDirectory() as name:
        files = [save(part, number, Path(name)) for number, part in enumerate(deal(rows), 1)]
        result = run_study(STUDY, files, output or Path(name, "results"))
    print_comparison(result, rows, output)


if __name__ == "__main__":
    main()
