"""A study at four sites that are never online together. Two of them never connect at all.

usage: python examples/taking_turns.py [--output DIR]      (needs statsmodels)

The server and three trustees stay up. Each site's command starts only when the one before has
exited. The rows and the study are those of clinics.py, which credits their source. In real use each
party runs its own lines on its own machine, and the two files travel by any means.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from clinics import CORDP, STUDY, address_of, print_comparison, rand_rows

TRUSTEES = ("alpha", "beta", "gamma")
SITES = {"north": "connects", "east": "by file", "south": "connects", "west": "by file"}


def cordp(*arguments: str, cwd: Path) -> str:
    """Runs a command to its end, and returns what it printed."""
    done = subprocess.run([*CORDP, *arguments], cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def take_turn(site: str, address: str, work: Path) -> str:
    """One site's whole part in the study."""
    client = ["client", f"--id={site}", f"--study={STUDY}", f"--input={site}.csv"]
    client += ["--trustees=trustees.txt", f"--state={site}-ledger"]
    if SITES[site] == "connects":
        return cordp(*client, f"--server={address}", "--no-wait", cwd=work)
    shutil.copy(work / "inbox/invitation.json", work / f"for-{site}.json")
    said = cordp(*client, f"--invitation=for-{site}.json", f"--write={site}.json", cwd=work)
    shutil.copy(work / f"{site}.json", work / "inbox")  # once the site has reviewed it
    return said


def run_study(work: Path, output: Path) -> dict[str, Any]:
    """Starts the server and the trustees, gives each site its turn, and returns the result."""
    lines = [cordp("keygen", f"--id={name}", f"--output={name}.pem", cwd=work) for name in TRUSTEES]
    (work / "trustees.txt").write_text("".join(lines))
    with ExitStack() as stack:

        def start(*arguments: str) -> subprocess.Popen[str]:
            command, pipe = [*CORDP, *arguments, "--trustees=trustees.txt"], subprocess.PIPE
            process = subprocess.Popen(command, cwd=work, text=True, stdout=pipe, stderr=pipe)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        serve = ["serve", f"--study={STUDY}", "--clients=4", "--min-responders=4", "--inbox=inbox"]
        serve += ["--state=state", f"--output={output}", "--json", "--log-format=json"]
        server = start(*serve, "--listen=127.0.0.1:0")
        address = address_of(server)
        trustee = ["trustee", f"--server={address}"]
        trustees = [
            start(*trustee, f"--id={name}", f"--identity={name}.pem", f"--state={name}")
            for name in TRUSTEES
        ]
        for site, way in SITES.items():  # the first waits for the round to open
            print(f"{site} ({way}): {take_turn(site, address, work)}", end="", flush=True)
        for process in (*trustees, server):
            printed, errors = process.communicate()
            if process.returncode:
                sys.exit(errors)
    result: dict[str, Any] = json.loads(printed)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description="A study at four sites that take turns.")
    parser.add_argument("--output", type=Path, help="keep statistics.csv and report.html here")
    output, rows = parser.parse_args().output, rand_rows()
    with tempfile.TemporaryDirectory() as name:
        for number, site in enumerate(SITES):
            rows[number :: len(SITES)].to_csv(Path(name, f"{site}.csv"), index=False)
        result = run_study(Path(name), (output or Path(name, "results")).absolute())
    print_comparison(result, rows, output)


if __name__ == "__main__":
    main()
