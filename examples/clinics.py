"""A joint average across clinics, each with its own CSV file and its own process.

usage: python examples/clinics.py [--clinics N]

The files are synthetic. In real use each clinic runs its `cordp client` line on its own machine.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CORDP = [sys.executable, "-m", "cordp"]
BOUNDS = "age=18:90,systolic=90:180"  # known beforehand, never taken from the data


def write_clinic(path: Path, rng: np.random.Generator) -> list[float]:
    """Writes one clinic's file in one of two house styles, and returns its means."""
    patients = rng.integers(20, 200)
    age = rng.normal(62, 9, patients).clip(18, 90).round()
    systolic = rng.normal(142, 12, patients).clip(90, 180).round(1)
    if rng.random() < 0.5:
        lines = ["age,systolic", *(f"{a:g},{s}" for a, s in zip(age, systolic, strict=True))]
    else:
        rows = (f"{s};{a:g}".replace(".", ",") for a, s in zip(age, systolic, strict=True))
        lines = ["Systolic;Age", *rows]
    path.write_text("\n".join(lines))
    return [age.mean(), systolic.mean()]


def average(files: list[Path]) -> dict[str, dict[str, float]]:
    plan = [f"--clients={len(files)}", f"--min-responders={len(files) - 1}", "--epsilon=8"]
    serve = ["serve", *plan, f"--bounds={BOUNDS}", "--listen=127.0.0.1:0", "--log-format=json"]
    pipe = subprocess.PIPE
    with subprocess.Popen([*CORDP, *serve, "--json"], stdout=pipe, stderr=pipe) as server:
        assert server.stderr is not None
        address = json.loads(server.stderr.readline())["address"]
        client = [*CORDP, "client", f"--server={address}", "--log-level=warning"]
        clients = [
            subprocess.Popen([*client, f"--id={f.stem}", f"--input={f}"], stdout=subprocess.DEVNULL)
            for f in files
        ]
        line, _ = server.communicate()
    for process in clients:
        process.wait()
    columns: dict[str, dict[str, float]] = json.loads(line)["columns"]
    return columns


def main() -> None:
    parser = argparse.ArgumentParser(description="A joint average across clinics.")
    parser.add_argument("--clinics", type=int, default=20, choices=range(2, 201), metavar="N")
    count, rng = parser.parse_args().clinics, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as directory:
        files = [Path(directory, f"clinic-{number}.csv") for number in range(count)]
        truth = np.mean([write_clinic(file, rng) for file in files], axis=0)
        columns = average(files)
    print(f"Mean of {count} clinics' means, with each clinic private at epsilon 8")
    for (name, column), true_mean in zip(columns.items(), truth, strict=True):
        estimate = f"{column['mean']:.1f} +- {column['standard_error']:.1f}"
        print(f"{name}: {estimate} (true {true_mean:.1f})")


if __name__ == "__main__":
    main()
