"""Has a release write samples of its files, which `end_to_end/test_samples.py` opens.

At a release, run `python tests/samples.py tests/formats/VERSION`. The keys protect nothing.
"""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

import cordp
from support import CORDP, ROOT, free_address, run_cli

STUDY = ROOT / "tests/formats/study-1.toml"


def write_members(directory):
    made = [run_cli("keygen", "--id", n, "--output", directory / f"{n}.pem") for n in "ab"]
    (directory / "members.txt").write_text("".join(done.stdout for done in made))


def write_results(directory, output):
    """One round of the sample members, into `output`."""
    address, members = free_address(), ("--members", directory / "members.txt")
    plan = ("--clients", 2, "--epsilon", 1e6, "--bounds", "age=0:100,dose=0:10")
    commands = [("serve", "--listen", address, *plan, *members, "--output", output)]
    for name in "ab":
        own = ("--identity", directory / f"{name}.pem", "--input", directory / f"{name}.csv")
        commands += [("client", "--server", address, "--id", name, "--max-epsilon", 1e6)]
        commands[-1] += (*own, *members)
    processes = [subprocess.Popen([*CORDP, *map(str, command)]) for command in commands]
    try:
        assert [process.wait(240) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()


def write_study_vector(directory):
    """The sum that a site uploads, before its noise."""
    rows = [
        f"{n // 2},{18 + 7 * n % 71},{n % 13 and 90 + 11 * n % 97},{'FFMMM'[n // 2 % 5]},"
        + ("1", "2", "Süd", "none", "9", "1", "2")[n % 7]
        for n in range(120)
    ]
    table = directory / "study-table.csv"
    table.write_text("\n".join(["patient_id,age,systolic,sex,ward", *rows, ""]), "utf-8")
    np.save(directory / "study-vector.npy", cordp.Study.load(STUDY).read(table).total().vector(1.0))


def cohort_table(rows):
    """Columns for study-2.toml that need no randomness."""
    n = np.arange(rows)
    entered = np.datetime64("2001-01-01") + n % 400
    return {
        "id": n // 2,
        "age": 45 + 7 * (n // 2) % 59,
        "sex": np.where(n // 2 % 5 < 2, "F", "M"),
        "creatinine": n % 12,
        "kg": np.where(n % 17, 50 + n % 53, -99),
        "cm": 150 + n % 41,
        "code": 1 + n // 2 % 9 % 5,
        "entered": entered.astype(str),
        "left": (entered + 37 * n % 4001).astype(str),
        "died": (n % 7 < 1 + n // 2 % 9 % 5).astype(int),
    }


def write_trustee_files(directory):
    """A site's files and state, and a trustee's state, with round 1 of 2 done and 2 still open."""
    directory.mkdir(exist_ok=True)
    address, names = free_address(), ("alpha", "beta")
    made = [run_cli("keygen", "--id", n, "--output", directory / f"{n}.pem") for n in names]
    (directory / "trustees.txt").write_text("".join(done.stdout for done in made))
    (directory / "a.csv").write_text("x,y\n0.1,0.3\n")
    with tempfile.TemporaryDirectory() as scratch:
        work, trustees = Path(scratch), ("--trustees", directory / "trustees.txt")
        plan = ("--clients", 1, "--dim", 2, "--epsilon", 8, "--rounds", 2)
        commands = [("serve", "--listen", address, *plan, *trustees, "--inbox", work / "inbox")]
        for name in names:
            own = ("--id", name, "--identity", directory / f"{name}.pem", "--state", work / name)
            commands += [("trustee", "--server", address, *trustees, *own)]
        processes = [subprocess.Popen([*CORDP, *map(str, command)]) for command in commands]
        try:
            invitation = directory / "invitation.json"
            for number, upload in ((1, work / "inbox/a.json"), (2, directory / "upload.json")):
                invitation.write_bytes(_invitation_for(number, work / "inbox/invitation.json"))
                own = ("--id", "a", "--input", directory / "a.csv", "--state", work / "a")
                files = ("--invitation", invitation, "--write", upload)
                run_cli("client", *trustees, *own, *files, check=True)
                if number == 1:
                    shutil.copy(upload, directory / "answered-upload.json")
        finally:
            for process in processes:
                process.kill()
                process.wait()
        for path in (work / "a/client.sqlite", work / "alpha/trustee.sqlite"):
            with closing(sqlite3.connect(path)) as db:
                (version,) = db.execute("PRAGMA user_version").fetchone()
                lines = [f"PRAGMA user_version = {version};", *db.iterdump(), ""]
            (directory / f"{path.stem}.sql").write_text("\n".join(lines))
    (directory / "beta.pem").unlink()


def _invitation_for(number, path):
    for _ in range(2400):
        with suppress(FileNotFoundError):  # there is none between two rounds
            if json.loads(data := path.read_bytes())["round"] == number:
                return data
        time.sleep(0.1)
    raise TimeoutError(path)


def write_flower_requests(directory):
    """The messages of a run with buffers and adaptive clipping, whose record is of version 2."""
    from flower_support import LocalGrid, TaskIdentity, app_with, record, run, step

    # isort: split
    from flwr.common.serde import message_to_proto

    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    os.environ["FLWR_HOME"] = str(home := directory / "flower-home")
    grid = LocalGrid(app_with(step), 3)
    run(grid, 1, record(w=np.zeros(4), b=[1.0]), buffers=["b"], adaptive_clipping=True)
    message = grid.trips[1][0][0]
    (directory / "flower-request-2.pb").write_bytes(message_to_proto(message).SerializeToString())
    shutil.rmtree(home)


if __name__ == "__main__":
    directory = Path(sys.argv[1])
    directory.mkdir(exist_ok=True)
    (directory / "a.csv").write_text("age,dose\n30,2\n")
    (directory / "b.csv").write_text("age,dose\n50,4\n")
    write_members(directory)
    write_results(directory, directory / "results")
    write_study_vector(directory)
    write_trustee_files(directory / "trustees")
    write_flower_requests(directory)
