"""The network file, and the studies that it completes."""

import json
import re
from textwrap import indent

import pytest
from hub_support import toml
from network_support import COLUMNS, MODEL, SITES, document, identity, lines, network_file

import cordp
from cordp.network import studies
from cordp.network.file import NetworkFile
from cordp_common.transport.tls import issue
from support import ROOT

ISSUED = issue(["hub.example.org"], 30)
CA = ISSUED.authority.decode()
NETWORK = network_file(person="patient_id")


def test_the_defaults():
    network = network_file()
    assert (network.max_colluders, network.person, network.tls) == (1, None, False)
    assert network.sites.ids == network.trustees.ids == SITES
    assert (list(network.variables), network.types) == (list(COLUMNS)[:-1], {"admitted": "date"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": None}, "version: is missing"),
        ({"version": 2, "novelty": 1}, "reads version 1, not 2; upgrade"),
        ({"analyst": []}, "analyst: unknown key; did you mean 'analysts'"),
        ({"name": "a\x1b[2J"}, "name: must be printable"),
        ({"hub": "https://hub"}, "hub: an address is HOST:PORT"),
        ({"hub": "hub.example.org:1"}, "is not loopback, so it needs TLS"),
        ({"ca": "certs/ca.pem"}, "ca: must be the text of the CA's certificate"),
        ({"ca": CA + ISSUED.key.decode()}, "ca: holds a private key"),
        ({"ca": CA, "tls": False}, "tls: is false, but the file has a ca"),
        ({"max_rows": None}, "max_rows: is missing"),
        ({"max_colluders": 3}, "max_colluders: must be a whole number from 1 to 2"),
        ({"trustees": lines("north")}, "trustees: must have from 2 to 64"),
        ({"analysts": ["ana"]}, "analysts[1]: expected 'cordp-ed25519-v1 KEY ID'"),
        ({"sites": lines("east", "east")}, "sites: 'east' is listed twice"),
        ({"analysts": [identity("x").member_line("east")]}, "'east' has another key in another"),
        ({"trustees": [*lines("east"), identity("east").member_line("x")]}, "same key as 'east'"),
        ({"person": "Age"}, "person: 'Age' identifies people"),
        ({"columns": {}}, "columns: must have from 1"),
        ({"columns": COLUMNS | {"person": "id"}}, "move person to the top"),
        ({"columns": COLUMNS | {"AGE": {"type": "text"}}}, "'age' and 'AGE' are the same"),
        ({"columns": {"a": {"type": "number"}}}, 'columns.a.type: must be "date" or "text"'),
        ({"columns": {"a": {"type": "date", "range": [0, 1]}}}, "columns.a.range: unknown key"),
        ({"columns": {"a": {"range": [1, 0]}}}, "columns.a.range: must be [low, high]"),
        ({"columns": {"a": {"range": [0, 1], "from": "b"}}}, "a study may derive more"),
    ],
)
def test_a_mistake_is_named_with_its_key(changes, message):
    with pytest.raises(cordp.ConfigError, match=re.escape(message)):
        network_file(**changes)


def test_the_fingerprint_ignores_order_spelling_and_encoding(tmp_path):
    plain = network_file(ca=CA)
    columns = dict(
        reversed((COLUMNS | {"age": {"missing": ["999"], "range": [18.0, 100]}}).items())
    )
    keys = document(
        ca=indent(CA, "  ").replace("\n", "\r\n"),
        tls=True,
        max_colluders=1,
        sites=lines(*reversed(SITES)),
        columns=columns,
    )
    (tmp_path / "n.toml").write_text("# a comment\n" + toml(keys), "utf-16")
    assert NetworkFile.load(tmp_path / "n.toml").fingerprint == plain.fingerprint


@pytest.mark.parametrize(
    ("changes", "is_shared"),
    [
        ({"name": "lung"}, True),
        ({"trustees": lines("east", "north", "west")}, True),
        ({"max_colluders": 2}, True),
        ({"person": "id"}, True),
        ({"columns": COLUMNS | {"age": {"range": [18, 100]}}}, True),
        ({"columns": COLUMNS | {"admitted": {"type": "text"}}}, True),
        ({"sites": lines("east")}, False),
        ({"analysts": lines("ana")}, False),
        ({"hub": "127.0.0.1:1"}, False),
        ({"max_rows": 5}, False),
        ({"tls": True}, False),
        ({"ca": CA}, False),
    ],
)
def test_every_key_is_in_the_fingerprint_and_those_of_the_guarantee_in_the_digest(
    changes, is_shared
):
    one, other = network_file(), network_file(**changes)
    assert one.fingerprint != other.fingerprint
    assert (one.digest != other.digest) == is_shared


def test_the_command_prints_the_fingerprint_of_the_sample_of_version_1(cli):
    sample = ROOT / "tests/formats/network-1.toml"
    vectors = json.loads((ROOT / "docs/network-test-vectors.json").read_text())
    status, out, _ = cli("network", sample)
    assert (status, out.splitlines()[-1]) == (0, f"fingerprint: {vectors['fingerprint']}")
    assert json.loads(cli("network", sample, "--json")[1])["sites"] == list(SITES)


def test_the_command_names_a_file_that_it_cannot_use(cli, tmp_path):
    status, _, err = cli("network", tmp_path / "none.toml")
    assert (status, "none.toml: cannot read the network file" in err) == (2, True)


def columns_of(**keys):
    study = studies.complete(NETWORK, {"epsilon": 1} | keys)
    assert (study.design.version, study.design.person) == (3, "patient_id")
    return json.loads(study.canonical)["columns"]


def test_a_column_that_only_a_table_names_is_the_networks_with_weight_0():
    model = {"family": "poisson", "outcome": "died", "exposure": "days"}
    columns = columns_of(
        regression=[model | {"predictors": ["AGE", "sex", "age:sex"]}],
        group_by=["arm"],
        columns={"died": {"range": [0, 1]}},
    )
    weights = {name: column["weight"] for name, column in columns.items()}
    assert weights == {"died": 1, "age": 0, "sex": 0, "days": 0, "arm": 0}
    assert (columns["age"]["range"], columns["sex"]["missing"]) == ([18, 100], ["U"])


def test_a_listed_column_inherits_all_but_what_it_replaces():
    network = network_file(columns={"age": {"range": [0, 99], "std": True, "missing": [999]}})

    def age(**keys):
        return studies.complete(network, {"epsilon": 1, "columns": {"age": keys}}).design.columns[
            "age"
        ]

    assert (age().high, age().std, age().missing) == (99, True, ("999",))
    assert (age(range=[50, 60]).high, age(range=[50, 60]).std) == (60, True)
    assert (age(edges=[0, 50, 99]).edges, age(edges=[0, 99]).missing) == ((0, 50, 99), ("999",))


def test_an_expression_knows_the_networks_codes_for_missing():
    keys = {"epsilon": 1, "where": "age >= 50", "columns": {"arm": {}}}
    study = studies.complete(network_file(), keys)
    assert study.read({"age": [40, 60, 999], "arm": ["a"] * 3}).kept_rows == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"person": "patient_id"}, "person: the network file says whom a study protects"),
        ({"adjacency": "replace"}, "adjacency: the network file says"),
        ({"version": 2}, "version: a network runs studies of version 3"),
        ({"version": 4}, "reads up to version 3"),
        ({"where": "Patient_ID == 7"}, "where: 'Patient_ID' identifies people"),
        ({"where": "missing(`zip`)"}, "where: the network has no column 'zip'"),
        ({"where": "age >"}, "where: "),
        ({"where": "sex != 'female'"}, "where: 'sex' has no category 'female', only 'F', 'M'"),
        ({"where": "age > 50 and died in [1, 2]"}, "'died' has no category '2'"),
        ({"where": "sex == 'U'"}, "'U' stands for no value in 'sex'"),
        ({"where": "admitted > 2015"}, "where: 'admitted' is a date, and is compared with a num"),
        ({"columns": {"x": {"from": "arm == 'c'", "range": [0, 1]}}}, "x.from: 'arm' has no cat"),
        ({"columns": {"x": {"from": "patient_id", "range": [0, 1]}}}, "x.from: 'patient_id' ident"),
        ({"columns": {"age": {"from": "hiv"}}}, "age.from: the network has no column 'hiv'"),
        ({"columns": {"hiv": {"range": [0, 1]}}}, "columns.hiv: the network has no column"),
        ({"columns": {"patient_id": {"range": [0, 1]}}}, "identifies people"),
        ({"columns": {"admitted": {"categories": ["x"]}}}, "only an expression can read"),
        ({"columns": {"age": 3}}, "columns.age: must be a table"),
        ({"group_by": ["sx"]}, "group_by: the network has no column 'sx'; did you mean 'sex'"),
        ({"regression": []}, "the study asks for nothing"),
        ({"regression": [{"outcome": "agee"}]}, "regression[1].outcome: the network has no column"),
    ],
)
def test_a_study_that_breaks_a_rule_is_refused(keys, message):
    with pytest.raises(cordp.ConfigError, match=re.escape(message)):
        studies.complete(NETWORK, MODEL | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"where": "sex == 'f' and died == true and died != '0' and starts(arm, 'x')"},
        {"where": "year(admitted) == 2015 or admitted >= '2020-01-01' or age == 7"},
        {"where": "arm in ['a', 'c']", "columns": {"arm": {"categories": ["c"]}}},
        {"where": "arm == 'c'", "columns": {"arm": {"categories": {"late": ["b", "c"]}}}},
        {"where": "died == 2", "columns": {"died": {"range": [0, 2]}}},
    ],
)
def test_a_filter_may_look_for_any_value_that_the_network_or_the_study_lists(keys):
    assert "age" in columns_of(
        **{"columns": {}} | keys | {"correlation": {"columns": ["age", "days"]}}
    )


def test_a_derived_column_reads_the_networks_dates_and_serves_a_table():
    year = {"from": "year(admitted)", "edges": [2000, 2015, 2030], "weight": 0}
    columns = columns_of(columns={"era": year}, crosstab=[{"columns": ["era", "sex"]}])
    assert columns.keys() == {"era", "sex"}


def test_a_study_of_whole_clients_is_refused_even_if_it_comes_ready_made():
    network = network_file()
    document = json.loads(
        studies.complete(network, {"epsilon": 1, "columns": {"age": {}}}).canonical
    )
    study = cordp.Study.from_canonical(
        json.dumps(document | {"adjacency": "replace", "stages": None})
    )
    with pytest.raises(cordp.ConfigError, match="adjacency: a network's sites hold many people"):
        studies.check(network, study)
