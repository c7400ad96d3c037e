"""The packed JavaScript client, installed outside the checkout, beside Python's and a server."""

import asyncio
import json
import math
import random
import subprocess
import sys
import unicodedata
import urllib.request
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from google.protobuf import json_format

import cordp
from cordp_client.policy import Limits
from cordp_common.masking.identity import Identity
from cordp_common.planning.calibration import allowed_loss
from cordp_common.transport import wire
from cordp_common.transport.schema import name_key
from support import CORDP, ROOT, eventually, free_address

pytestmark = pytest.mark.slow
PACKAGE = ROOT / "client/js"

NAMES = [
    "os",
    "Startup ms",
    "âge",
    "7",
    "10",
    "Z",
    "straße",
    "ﬁ",
    "🙂",
    'a"\\b',
    "__proto__",
    "x.y",
]
CODES = [
    *("linux", "Mac  OS", " pad ", "É", "ΟΔΟΣ", "ı", "I", "🙂", "ｱ", "-", "NA", "", "a\tb", "\x7f"),
    *(0, 1, 2.0, -99, 0.5, 1e-7, 1e22, 2**53 + 1, True, False, "yes", "constructor"),
    *("01", "001", "1.10", "1.1", "1,5", "1,500", "1e2", "−3", "0.0"),
]
VALUES = [
    *CODES,
    *(
        "LINUX",
        "mac os",
        "e\u0301",
        "οδος",
        "i",
        "ア",
        "\u200blinux",
        "n/a",
        "?",
        "#DIV/0!",
        "null",
    ),
    *("TRUE", " false ", "no", "1.0", "0001", "1.100", "1.5", "100", "-3", "１", "-99", "-99.0"),
    *("12 ms", "1e999", "0x10", "+.5", "5.", None, -0.0, 1.1, 1.5, 100, -3, 1e300, [1], {"a": 1}),
]


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    """A project that has installed the package from `npm pack`."""
    path = tmp_path_factory.mktemp("app")
    (path / "package.json").write_text('{"type": "module"}')
    subprocess.run(["npm", "pack", "--silent", PACKAGE], cwd=path, check=True)
    (packed,) = path.glob("cordp-*.tgz")
    subprocess.run(["npm", "install", "--no-audit", "--no-fund", packed], cwd=path, check=True)
    return path


def in_node(app, function, inputs, **modules):
    """What a JavaScript function makes of each input, or the name of its error."""
    imports = "".join(f'import * as {name} from "{path}";' for name, path in modules.items())
    script = f"""{imports}
        import {{ readFileSync }} from "node:fs";
        const outputs = [];
        for (const input of JSON.parse(readFileSync(0, "utf8"))) {{
            try {{ outputs.push(await ({function})(input)); }}
            catch (error) {{ outputs.push(error.name); }}
        }}
        console.log(JSON.stringify(outputs));"""
    command = ["node", "--input-type=module", "-e", script]
    given = json.dumps(inputs).encode()
    return json.loads(subprocess.check_output(command, input=given, cwd=app, timeout=500))


def inside(*names):
    return {name: f"./node_modules/cordp/src/{name}.js" for name in names}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(it)}" for key, it in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def some(rng, **keys):
    return {key: value for key, value in keys.items() if rng.random() < 0.5}


def made_up_column(rng):
    """Its table, and numbers on and around its edges."""
    weight = rng.choice([0, 1, 0.1, 0.001, 1000, rng.uniform(0.01, 9)])
    column = some(rng, missing=rng.sample(CODES, 2), weight=weight)
    scale = 10.0 ** rng.choice([-20, -5, -1, 0, 0, 2, 16, 30])
    low, high = rng.choice([(0, 1), (-3, 7), (rng.uniform(-1, 0), rng.uniform(0.1, 9))])
    bins = rng.choice([1, 3, 10])
    numbers = [scale * (low + (high - low) * at / bins) for at in range(-1, bins + 2)]
    codes = rng.sample(CODES, rng.randint(2, 4))
    match rng.choice(["range", "range", "edges", "listed", "listed", "recoded"]):
        case "range":
            quantiles = rng.choices([0.5, 1e-5, 0.0001, rng.random()], k=2)
            column |= some(rng, std=rng.random() < 0.8, bins=bins, quantiles=quantiles)
            column["range"] = [scale * low, scale * high]
        case "edges":
            column["edges"] = numbers[1:-1]
        case "listed":
            column["categories"] = codes
        case "recoded":
            in_order = [{"2": codes[0]}, {"1": codes[1:]}]
            column["categories"] = rng.choice([{"z": codes[1:], "a": codes[0]}, in_order])
    numbers += [math.nextafter(number, rng.choice([-1e99, 1e99])) for number in numbers]
    return column, numbers if "categories" not in column else codes


def made_up_study(rng):
    """A file, which need not be valid, and several people's records."""
    made = {name: made_up_column(rng) for name in rng.sample(NAMES, rng.randint(1, 5))}
    columns = {name: column for name, (column, _) in made.items()}
    factors = [name for name, column in columns.items() if "range" not in column]
    study = {"adjacency": rng.choice(["replace", "zero-out"]), "columns": columns}
    study["epsilon"] = rng.choice([1, 8.0, 1e-6, rng.uniform(0.1, 9)])
    group_by = rng.sample(factors, min(len(factors), rng.randint(1, 2)))
    study |= some(rng, version=3, delta=10 ** -rng.uniform(3, 12), group_by=group_by)
    if len(factors) > 1:
        pairs = [[name.upper() for name in rng.sample(factors, 2)] for _ in range(2)]
        study |= some(rng, crosstab=[{"columns": it} | some(rng, weight=0.3) for it in pairs])

    def record():
        return {
            rng.choice([name, name, f" {name.upper()}"]): rng.choice(rng.choice([own, VALUES]))
            for name, (_, own) in made.items()
            if rng.random() < 0.9
        }

    text = "".join(f"{key} = {toml(value)}\n" for key, value in study.items())
    return text, [[record() for _ in range(count)] for count in (0, 1, 1, 1, 3, 7)]


def test_studies_have_pythons_text_and_vectors_to_the_last_bit(app, tmp_path):
    rng = random.Random(1)
    cases = [made_up_study(rng) for _ in range(400)]
    # JavaScript reads a whole number in JSON as a float.
    cases = json.loads(json.dumps(cases), parse_int=float)
    function = """([text, people]) => {
        const read = study.readStudy(text);
        return [read.canonical, people.map((it) => [...records.studyVector(read, it)])];
    }"""
    outputs = in_node(app, function, cases, **inside("study", "records"))
    for (text, people), output in zip(cases, outputs, strict=True):
        (path := tmp_path / "study.toml").write_text(text, "utf-8")
        if output == "ConfigError":
            with pytest.raises(cordp.ConfigError):
                cordp.Study.load(path)
            continue
        study, (canonical, vectors) = cordp.Study.load(path), output
        assert canonical == study.canonical
        for records, vector in zip(people, vectors, strict=True):
            expected = study.read(records, lenient=True).total().vector(1.0)
            assert np.array_equal(vector, expected), (text, records)
    assert 0 < outputs.count("ConfigError") < len(cases) / 2


def test_the_same_letters_match_as_in_python(app):
    letters = [chr(point) for point in range(sys.maxunicode + 1)]
    letters = [it for it in letters if unicodedata.category(it) not in ("Cn", "Cs", "Co")]
    texts = [*letters, *map(name_key, letters)]
    theirs = in_node(app, "matching.folded", texts, **inside("matching"))
    ours = list(map(name_key, texts))
    assert len(set(ours)) == len(set(theirs)) == len(set(zip(ours, theirs, strict=True)))


def test_the_calibration_is_pythons(app):
    epsilons = [1e-6, 1e-3, 0.01, 0.1, 0.5, 1, 2, 8, 100, 1e4, 1e6]
    budgets = [(it, delta) for it in epsilons for delta in (1e-18, 1e-9, 1e-5, 0.01, 0.5, 0.999)]
    function = "(budget) => calibration.allowedLoss(...budget)"
    losses = in_node(app, function, budgets, **inside("calibration"))
    for (epsilon, delta), loss in zip(budgets, losses, strict=True):
        # At a small ε Python allows more for its rounding, so its plans have more noise.
        excess = loss / allowed_loss(epsilon, delta) - 1
        assert -1e-10 < excess < max(1e-10, 1e-11 / epsilon), (epsilon, delta)


def test_the_planners_plans_pass_and_slightly_weaker_ones_do_not(app):
    rng, plans = random.Random(2), []
    for _ in range(100):
        plan = cordp.plan(
            clients=rng.choice([5, 1000, 10**6]),
            min_responders=4,
            trustees=rng.choice([2, 3, 5, 64]),
            dim=rng.randint(1, 1000),
            epsilon=10 ** rng.uniform(-2, 3),
            delta=10 ** rng.uniform(-15, -3),
            clip=10 ** rng.uniform(-9, 9),
            rounds=365,
            **some(rng, adjacency="zero-out", max_participations=30),
        )
        variances = ("own_variance", "pair_variance", "trustee_variance")
        weaker = replace(plan, **{name: getattr(plan, name) * (1 - 1e-8) for name in variances})
        with pytest.raises(cordp.PrivacyError, match="too little noise"):
            Limits.admitting(weaker).verify(weaker)
        plans += [plan, weaker]
    function = """async (document) => {
        const read = plan.readPlan(new field.Field(document, "plan", Error));
        const limits = { maxEpsilon: 1e6, maxDelta: 1, minColluders: 1, allowsZeroOut: true };
        plan.verifyPlan(read, limits);
        return bytes.hex(await plan.planDigest(read));
    }"""
    messages = map(wire.plan_to_wire, plans)
    documents = [json_format.MessageToDict(it, preserving_proto_field_name=True) for it in messages]
    outputs = in_node(app, function, documents, **inside("plan", "field", "bytes"))
    assert outputs[::2] == [plan.digest.hex() for plan in plans[::2]]
    assert set(outputs[1::2]) == {"PrivacyError"}


def test_a_typescript_user_gets_the_declarations(app):
    (app / "usage.ts").write_text((PACKAGE / "test/usage.ts").read_text())
    compiler = PACKAGE / "node_modules/.bin/tsc"
    flags = ["--strict", "--noEmit", "--module", "nodenext"]
    subprocess.run([compiler, *flags, "usage.ts"], cwd=app, check=True)


def takes_uploads(door):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"http://{door}/v1/terms", timeout=30) as reply:
        return json.load(reply)["panels"]


async def served(app, work, flags, submissions, **options):
    """The devices' receipts, and what `cordp serve --json` prints of a session of one round."""
    identities = {name: Identity() for name in ("alpha", "beta", "gamma")}
    lines = "".join(f"{it.member_line(name)}\n" for name, it in identities.items())
    (trustees := work / "trustees.txt").write_text(lines)
    listen, door = free_address(), free_address()
    command = [*CORDP, "serve", f"--listen={listen}", f"--http={door}", f"--trustees={trustees}"]
    command += ["--clients=3", "--min-responders=3", "--json", *flags]
    async with AsyncExitStack() as stack:
        server = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
        stack.push_async_callback(server.wait)
        stack.callback(lambda: server.returncode is None and server.kill())
        running = []
        for name, identity in identities.items():
            (key := work / f"{name}.pem").write_bytes(identity.to_pem())
            files = {"identity": key, "trustees": trustees, "state": work / name}
            trustee = cordp.Trustee(listen, id=name, max_epsilon=1e6, retry_for=300, **files)
            running.append(asyncio.create_task((await stack.enter_async_context(trustee)).run()))
        await eventually(lambda: takes_uploads(door))
        options |= {"url": f"http://{door}", "trustees": lines, "maxEpsilon": 1e6}
        inputs = [(options | {"state": str(work / name)}, data) for name, data in submissions]
        function = "([options, data]) => new cordp.Device(options).submit(data)"
        receipts = await asyncio.to_thread(in_node, app, function, inputs, cordp="cordp")
        assert receipts[-1] == {"round": 1, "status": "stored"}, receipts
        printed = await server.stdout.read()
        await asyncio.gather(*running)
    return receipts, [it for it in map(json.loads, printed.splitlines()) if "responders" in it]


async def test_devices_average_vectors_through_a_real_server(app, tmp_path):
    submissions = [("a", [0.6, 0, 0]), ("a", [0, 0, 1]), ("b", [0, -30, 40]), ("c", [0, 0, 0.1])]
    flags = ["--dim=3", "--epsilon=1e6", "--estimator=unbiased", f"--output={tmp_path / 'out'}"]
    receipts, (result,) = await served(app, tmp_path, flags, submissions)
    assert [it["status"] for it in receipts] == ["stored", "already", "stored", "stored"]
    assert result["responders"] == 3
    (estimate,) = (tmp_path / "out").glob("*.npy")
    assert np.load(estimate) == pytest.approx([0.2, -0.2, 0.3], abs=0.01)


async def test_devices_run_a_study_by_the_clock_through_a_real_server(app, tmp_path):
    study = (ROOT / "tests/formats/study-3-clients.toml").read_text()
    (path := tmp_path / "app.toml").write_text(study := study.replace("= 8\n", "= 1e6\n"))
    submissions = [
        ("a", {"os": "linux", "startup_ms": 400, "crashed": False, "memory_gb": 8}),
        ("b", [{"os": "Linux", "startup_ms": 500}, {"os": "linux", "startup_ms": 700}]),
        ("c", {"os": "mac", "startup_ms": 9000, "crashed": True}),
    ]
    flags = [f"--study={path}", "--every=1d", f"--start={datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"]
    _, (result,) = await served(app, tmp_path, flags, submissions, study=study)
    means = {
        (it["group"] or {}).get("os"): it["value"]
        for it in result["statistics"]
        if it["statistic"] == "mean"
    }
    assert means[None] == pytest.approx(1000, abs=50)
    assert means["linux"] == pytest.approx(500, abs=50)
