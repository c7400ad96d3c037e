"""`make windows-test`: two sites and a trustee on Windows' Python, with a server on this machine.

They run a study in stages, each with its state. One site is connected and the other answers by
file. The connected site and the trustee are each killed in the middle, and go on.
"""

import itertools
import json
import os
import random
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from wine import ROOT, NoWine, Wine

NO_WINE = 77
PATIENCE = 300  # seconds for any one step
STAGES = 4
STUDY = f"""
version = 3
epsilon = 1000
stages = {STAGES}
where = "admitted >= '2020-01-01'"

[columns]
"Größe" = {{ range = [140, 210] }}
kg = {{ range = [30, 150] }}

[[regression]]
family = "linear"
outcome = "kg"
predictors = ["Größe"]
"""
LIMITS = ("--trustees", "trustees.txt", "--max-epsilon", "1000")
PARQUET = """
import datetime, pyarrow as pa, pyarrow.parquet as pq
when = pa.array([datetime.datetime(2021, 3, 1)], pa.timestamp("us", "UTC"))
pq.write_table(pa.table({"Gr\\xf6\\xdfe": [170], "kg": [70], "admitted": when}), "utc.parquet")
"""


class Failure(Exception):
    pass


class Heard(threading.Thread):
    """What a process has written to a pipe so far."""

    def __init__(self, pipe):
        super().__init__(daemon=True)
        self.pipe, self.lines = pipe, []
        self.start()

    def run(self):
        for line in self.pipe:
            self.lines.append(line.decode(errors="replace").replace("\r\n", "\n"))

    def whole(self):
        self.join(PATIENCE)
        return "".join(self.lines)


class Parties:
    """Processes in one folder, on Windows or here."""

    def __init__(self, wine, folder):
        self.wine, self.folder, self.started = wine, folder, []

    def start(self, *arguments, on_windows=True, module=("-m", "cordp")):
        python = self.wine.command if on_windows else [sys.executable]
        process = subprocess.Popen(
            [*python, *module, *map(str, arguments)],
            env=self.wine.environment if on_windows else None,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,  # under Wine, Python cannot start with a file here
            stderr=subprocess.PIPE,
        )
        process.out, process.err = Heard(process.stdout), Heard(process.stderr)
        self.started.append(process)
        return process

    def output(self, process, status=0):
        self.wait_until(lambda: process.poll() is not None, f"{process.args[3:5]} to end")
        said = process.err.whole()
        if process.returncode != status or "Traceback" in said:
            raise Failure(f"{process.args} exited with status {process.returncode}:\n{said}")
        return said if status else process.out.whole()

    def run(self, *arguments, status=0, **where):
        return self.output(self.start(*arguments, **where), status)

    def wait_until(self, condition, what):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                logs = ("".join(each.err.lines[-10:]) for each in self.started)
                raise Failure(f"waited in vain for {what}:\n" + "\n".join(logs))
            time.sleep(0.1)

    def end(self):
        for process in self.started:
            kill(process)


def kill(process):
    process.kill()
    process.wait()


def expect(holds, what):
    if not holds:
        raise Failure(f"expected that {what}")
    print(f"ok: {what}", flush=True)


def write_table(path, seed):
    """As Excel saves it in western Europe. Returns the heights and the weights."""
    rng = random.Random(seed)
    heights = [round(rng.gauss(172, 9)) for _ in range(2000)]
    weights = [round(0.8 * height - 62 + rng.gauss(0, 6)) for height in heights]
    lines = (f"{cm};{kg};2021-03-01" for cm, kg in zip(heights, weights, strict=True))
    path.write_text("\n".join(["Größe;kg;admitted", *lines, ""]), "cp1252", newline="\r\n")
    return heights, weights


def invited_round(folder):
    try:
        return json.loads((folder / "inbox/invitation.json").read_text())["round"]
    except FileNotFoundError:
        return None


def check_all(parties, folder):
    (folder / "study.toml").write_text(STUDY, "utf-8")
    tables = [write_table(folder / f"{name} données.csv", name) for name in ("north", "south")]
    heights, weights = (list(itertools.chain(*column)) for column in zip(*tables, strict=True))
    lines = [
        parties.run("keygen", "--id", name, "--output", f"{name}.pem", on_windows=name == "alpha")
        for name in ("alpha", "beta")
    ]
    (folder / "trustees.txt").write_text("".join(lines), newline="\r\n")
    parties.run(PARQUET, module=("-c",))
    check = ("client", "--check", "--study", "study.toml", "--input", "utc.parquet", "--json")
    expect(json.loads(parties.run(*check))["kept_rows"] == 1, "a Parquet time in UTC is read")

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    dialling = ("--server", address, "--retry-for", PATIENCE)

    def trustee(name, **where):
        own = ("--id", name, "--identity", f"{name}.pem", "--state", name)
        return parties.start("trustee", *own, *LIMITS, *dialling, **where)

    def site(name, *flags):
        own = ("--id", name, "--input", f"{name} données.csv", "--state", f"state\\{name}")
        return parties.start("client", *own, "--study", "study.toml", "--json", *LIMITS, *flags)

    server = parties.start(
        *("serve", "--listen", address, "--study", "study.toml", "--clients", 2, "--json"),
        *("--trustees", "trustees.txt", "--inbox", "inbox", "--deadline", 10 * PATIENCE),
        on_windows=False,
    )
    alpha, beta = trustee("alpha"), trustee("beta", on_windows=False)
    connected = (*dialling, "--output", "results")
    north = site("north", *connected)
    for stage in range(1, STAGES + 1):
        parties.wait_until(lambda: invited_round(folder) == stage, f"stage {stage}")  # noqa: B023
        if stage == 2:
            refusal = parties.output(site("north", *connected), status=1)
            expect(re.search("in use|another", refusal), "a state that is in use is refused")
            kill(north)
            north = site("north", *connected)
        if stage == 3:
            kill(alpha)
            alpha = trustee("alpha")
        by_file = ("--invitation", "inbox\\invitation.json", "--write", f"inbox\\{stage}.json")
        parties.output(site("south", *by_file))

    there, here = (json.loads(parties.output(party)) for party in (north, server))
    parties.output(alpha)
    parties.output(beta)
    expect(there["responders"] == 2, "a site and a trustee that were killed go on to the end")
    values = [{(r["statistic"], r["column"], r["level"]): r["value"] for r in result["statistics"]}
              for result in (there, here)]  # fmt: skip
    truths = {
        ("mean", "Größe", None): statistics.fmean(heights),
        ("coefficient", "kg", "Größe"): statistics.linear_regression(heights, weights).slope,
    }
    is_right = all(abs(each[key] - truths[key]) < 0.03 for each in values for key in truths)
    expect(is_right, "the site and the server have the pooled rows' mean and slope")
    expect("Größe" in (folder / "results/report.html").read_text("utf-8"), "the report is written")
    for name in ("north", "south"):
        ledger = json.loads(parties.run("budget", "--state", f"state\\{name}", "--json"))
        spent = [session["rounds_spent"] for session in ledger["sessions"]]
        expect(spent == [STAGES], f"{name} has spent each stage once")


def main():
    wine = Wine(ROOT / ".venv-windows")
    if sys.argv[1:] != ["--isolated"]:
        wine.install()
        if os.geteuid() == 0:  # Wine then reaches nothing but its own loopback
            script = 'ip link set lo up && exec "$@"'
            again = (sys.executable, __file__, "--isolated")
            return subprocess.run(["unshare", "--net", "sh", "-c", script, "-", *again]).returncode
    with tempfile.TemporaryDirectory() as name:
        parties = Parties(wine, Path(name))
        try:
            wine.start()
            check_all(parties, Path(name))
        finally:
            parties.end()
            wine.stop()
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except NoWine as error:
        print(f"WINDOWS WAS NOT TESTED: {error}")
        sys.exit(NO_WINE)
    except Failure as error:
        sys.exit(f"FAILED: {error}")
