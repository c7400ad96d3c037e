"""Sessions that the last release begins, and that today's code finishes from the same state."""

import json
import subprocess
import sys

import numpy as np
import pytest
from client_support import EXACT, Board, rounds_spent
from scipy import stats

from support import free_address

pytestmark = pytest.mark.slow

STAGED = """
version = 2
epsilon = 1e6
person = "id"
group_by = ["sex"]

[columns]
age = { range = [20, 90], std = true, bins = 5 }
dose = { range = [-5, 15], quantiles = [0.5] }
days = { range = [0, 400], weight = 0 }
died = { range = [0, 1] }
sex = { categories = ["F", "M"] }
arm = { categories = ["a", "b", "c"] }

[correlation]
columns = ["age", "dose"]

[[regression]]
family = "linear"
outcome = "dose"
predictors = ["age"]
"""
EVERY_BLOCK = """
[[regression]]
outcome = "dose"
predictors = ["age", "arm"]

[[regression]]
family = "logistic"
outcome = "died"
predictors = ["age", "arm"]

[[regression]]
family = "poisson"
outcome = "days"
predictors = ["dose"]

[[crosstab]]
columns = ["arm", "sex"]

[[survival]]
time = "days"
event = "died"
by = "arm"
predictors = ["age"]
"""
# Each stage's vector, after the noisy sums of the stages before it.
VECTORS = """
import sys, types, numpy as np, cordp
study = cordp.Study.load(sys.argv[1])
site, rng, results, vectors = study.read(sys.argv[2]), np.random.default_rng(1), [], []
for number in range(1, study.stages + 1):
    total = site.total(results)
    noisy = total.vector(1.0) + rng.normal(0, 0.5, study.dim)
    known = {"round": number, "alpha": 1, "standard_error": 0.5, "sites": ()}
    results.append(types.SimpleNamespace(estimate=noisy, **known))
    vectors.append(total.levels)
np.savez(sys.argv[3], vectors=vectors, text=study.canonical)
"""
HANG_IN_STAGE_5 = """
import sys, threading
if any(argument.endswith("b.csv") for argument in sys.orig_argv):
    from cordp.study.site import Site
    total = Site.total
    def hanging(self, earlier=(), plan=None):
        if len(earlier) == 4:
            print("hanging", file=sys.stderr, flush=True)
            threading.Event().wait()
        return total(self, earlier, plan)
    Site.total = hanging
"""


def write_rows(path, seed, count=600, rows_each=1):
    """Returns the ages and the doses."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 90, count).round(1)
    columns = {
        "id": rng.permutation(count) // rows_each,
        "age": age,
        "dose": (age / 10 + rng.normal(size=count)).round(2),
        "days": rng.exponential(150, count).round(),
        "died": rng.integers(2, size=count),
        "sex": rng.choice(["F", "M", ""], count, p=[0.48, 0.48, 0.04]),
        "arm": rng.choice(list("abc"), count),
    }
    lines = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return age, columns["dose"]


def output_of(process):
    output, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    return [json.loads(line) for line in output.splitlines()]


def kill(*processes):
    for process in processes:
        process.kill()
        process.wait()


@pytest.mark.parametrize("rows_each", [1, 3])
def test_every_stages_vector_is_the_released_one_bit_for_bit(released, tmp_path, rows_each):
    text = STAGED if rows_each > 1 else STAGED.replace('person = "id"', "")
    (tmp_path / "study.toml").write_text(text + EVERY_BLOCK)
    write_rows(tmp_path / "rows.csv", seed=1, count=3000, rows_each=rows_each)
    for name, options in (("then", released), ("now", {})):
        paths = [tmp_path / file for file in ("study.toml", "rows.csv", name)]
        subprocess.run([sys.executable, "-c", VECTORS, *paths], check=True, **options)
    with np.load(tmp_path / "then.npz") as then, np.load(tmp_path / "now.npz") as now:
        assert now["text"] == then["text"]
        assert len(np.unique(then["vectors"], axis=0)) == 10
        assert np.array_equal(now["vectors"], then["vectors"])


@pytest.mark.parametrize("has_trustees", [False, True])
def test_a_staged_study_is_upgraded_midway(spawn, released, tmp_path, has_trustees):
    address, study = free_address(), tmp_path / "study.toml"
    board = Board(tmp_path, ("alpha", "beta") if has_trustees else ())
    shared = ("--study", study, "--json", *["--trustees", board.file] * has_trustees)
    study.write_text(STAGED)
    ages, doses = np.hstack([write_rows(tmp_path / f"{name}.csv", ord(name)) for name in "ab"])

    def start_all(**options):
        own = ("--listen", address, "--clients", 2, "--deadline", 200)
        parties = [spawn("serve", *own, *shared, "--state", tmp_path / "server", **options)]
        dialling = ("--server", address, "--retry-for", 200, "--max-epsilon", EXACT)
        for name in "ab":
            own = ("--id", name, "--input", tmp_path / f"{name}.csv", "--state", tmp_path / name)
            parties.append(spawn("client", *dialling, *shared, *own, **options))
        for name in board.names:
            own = ("--identity", tmp_path / f"{name}.pem", *board.flags(name))
            parties.append(spawn("trustee", *dialling, *own, **options))
        return parties

    # Site b's release hangs as it is about to make its fifth upload.
    hook = tmp_path / "hook"
    hook.mkdir()
    (hook / "sitecustomize.py").write_text(HANG_IN_STAGE_5)
    environment = released["env"] | {"PYTHONPATH": f"{released['env']['PYTHONPATH']}:{hook}"}
    begun = start_all(**released | {"env": environment})
    assert any("hanging" in line for line in begun[2].stderr)
    kill(*begun)
    assert rounds_spent(tmp_path / "b") == 4

    outputs = [output_of(process) for process in start_all()]
    for (report,) in outputs[:3]:
        figures = {
            (record["column"], record["statistic"], record["level"]): record["value"]
            for record in report["statistics"]
            if not record["group"]
        }
        assert figures["age", "mean", None] == pytest.approx(ages.mean(), abs=0.01)
        slope = stats.linregress(ages, doses)
        assert figures["dose", "coefficient", "age"] == pytest.approx(slope.slope, abs=slope.stderr)
    assert [rounds_spent(tmp_path / name) for name in "ab"] == [10, 10]


@pytest.mark.parametrize("stays_released", [(), ("beta", "b"), ("server",)], ids=" ".join)
def test_a_session_with_trustees_is_upgraded_midway(spawn, released, tmp_path, stays_released):
    """The release closes round 1 of 3, and stores `a`'s upload for round 2."""
    address, board = free_address(), Board(tmp_path, ("alpha", "beta"))
    for name, value in (("a", 0.1), ("b", 0.3)):
        np.save(tmp_path / f"{name}.npy", np.full(2, value))

    def start(name, *flags, is_released=True):
        options = released if is_released else {}
        if name == "server":
            plan = ("--clients", 2, "--dim", 2, "--rounds", 3, "--epsilon", EXACT)
            files = ("--state", tmp_path / name, "--output", tmp_path / "out")
            own = ("--listen", address, "--trustees", board.file, "--deadline", 200, "--json")
            return spawn("serve", *own, *plan, *files, **options)
        own = ("--server", address, "--retry-for", 200, *board.flags(name), *flags)
        if name in board.names:
            return spawn("trustee", *own, "--identity", tmp_path / f"{name}.pem", **options)
        return spawn("client", *own, "--input", tmp_path / f"{name}.npy", "--json", **options)

    standing = [start(name) for name in ("server", *board.names)]
    for process in [start(name, "--no-wait") for name in "ab"]:
        assert output_of(process)[0]["round"] == 1
    assert json.loads(standing[0].stdout.readline())["round"] == 1
    assert output_of(start("a", "--no-wait"))[0]["round"] == 2
    kill(*standing)

    names = ("server", *board.names, "a", "b")
    resumed = [start(name, is_released=name in stays_released) for name in names]
    server, *_ = [output_of(process) for process in resumed]
    assert [(line["round"], line["responders"]) for line in server][-2:] == [(2, 2), (3, 2)]
    for number in (1, 2, 3):
        assert np.load(tmp_path / f"out/round-000{number}.npy") == pytest.approx(0.2, abs=0.02)
    assert [rounds_spent(tmp_path / name) for name in "ab"] == [3, 3]
