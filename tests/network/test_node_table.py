"""A node's table gives a study what the file would, from a file or from a database."""

import glob
import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing

import hub_support
import numpy as np
import pytest
from network_support import COLUMNS, MODEL, document, identity, network_file
from node_support import write_table

import cordp
from cordp.inputs.columns import ReadOptions
from cordp.network import studies, table
from cordp.network.database import QuerySource
from cordp.network.journal import Journal
from support import ROOT, free_address

NETWORK = network_file(person="Patient", columns=COLUMNS | {"code": {"type": "text"}})
SCHEMA = table.Schema.of(NETWORK)
STUDIES = [
    {"columns": {"AGE": {"std": True, "quantiles": [0.5]}, "sex": {}}, "group_by": ["arm"]},
    {"columns": {"age": {"edges": [18, 50, 100]}, "died": {"range": [0, 1]}}},
    {"columns": {"days": {"missing": [1000]}}, "where": "starts(code, 'I2') and age < 500"},
    {"columns": {"year": {"from": "year(admitted)", "range": [2010, 2020]}}},
    {"columns": {"place": {"from": "site()", "categories": ["north", "south"]}}},
    {"survival": [{"time": "days", "event": "died", "by": "arm"}]},
    MODEL,
]
ROWS = hub_support.table("north") | {
    "patient": [f"p{index // 2}" for index in range(300)],
    "code": ["I21.0", "I22", "J45", ""] * 75,
    "unlisted": ["secret"] * 300,
}
ROWS["age"] = [999, None, *ROWS["age"][2:].round(2).tolist()]
ROWS = {name: np.array(cells, object).tolist() for name, cells in ROWS.items()}


def opened(source, directory):
    table.copy_source(SCHEMA, source, directory / "table.npz", lenient=False)
    return table.open_copy(SCHEMA, directory / "table.npz")[0]


def assert_as_the_file(held, path, **reading):
    for keys in STUDIES * 2:  # no study leaves anything behind for the next
        study = studies.complete(NETWORK, {"epsilon": 1.0} | keys)
        expected = study.read(path, site="north", **reading).total().levels
        assert expected.any()
        assert np.array_equal(held.site_for(study, "north").total().levels, expected), keys


def test_every_study_gets_what_it_would_read_from_the_file(tmp_path):
    path = write_table(tmp_path / "rows.csv", ROWS)
    assert_as_the_file(opened(table.FileSource(path), tmp_path), path)
    assert b"secret" not in (tmp_path / "table.npz").read_bytes()


def test_a_sites_own_marks_and_dates_are_kept(tmp_path):
    path = write_table(tmp_path / "rows.csv", ROWS | {"admitted": ["03/02/2019"] * 300})
    path.write_text(path.read_text().replace(",", ";").replace(".", ","))
    source = table.FileSource(path, ReadOptions(date_format="%d/%m/%Y"))
    assert_as_the_file(opened(source, tmp_path), path, date_format="%d/%m/%Y")


def test_the_first_formats_still_open():
    sample = ROOT / "tests/formats/node-1"
    held, _ = table.open_copy(SCHEMA, sample / "table.npz")
    site = held.site_for(studies.complete(NETWORK, {"epsilon": 1.0} | STUDIES[0]), "north")
    assert (site.rows, site.people, np.nansum(site.table.numbers["AGE"])) == (3, 2, 110)


def test_the_first_journal_still_opens(tmp_path):
    sample = ROOT / "tests/formats/node-1"
    shutil.copytree(sample / "decisions", tmp_path / "decisions")
    with closing(sqlite3.connect(tmp_path / "node.sqlite")) as db:
        db.executescript((sample / "node.sql").read_text())
    with closing(Journal(tmp_path)) as journal:
        (entry,) = journal.asked_of_site()
        assert (entry.analyst, entry.status) == ("ana", "approved")
        assert list(journal.study(entry.id).design.columns) == ["age"]
    with closing(Journal(tmp_path, read_only=True)) as journal:
        assert journal.entry(entry.id).warnings[1:] == ["'age' has 1 missing value"]


def fill(url, types):
    sqlalchemy = pytest.importorskip("sqlalchemy")
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        columns = ", ".join(f"{name} {types.get(name, 'text')}" for name in ROWS)
        connection.execute(sqlalchemy.text(f"create table patients ({columns})"))
        insert = f"insert into patients values ({', '.join(':' + name for name in ROWS)})"
        rows = [dict(zip(ROWS, row, strict=True)) for row in zip(*ROWS.values(), strict=True)]
        connection.execute(sqlalchemy.text(insert), rows)


QUERY = "select * from patients where unlisted like 'sec%' and ':x' = ':x'"
TYPES = {"age": "numeric(6, 2)", "days": "double precision", "died": "integer", "admitted": "date"}


def test_a_query_of_sqlite(tmp_path):
    fill(url := f"sqlite:///{tmp_path}/site.db", TYPES)
    held = opened(QuerySource(url, QUERY), tmp_path)
    assert_as_the_file(held, write_table(tmp_path / "rows.csv", ROWS))
    for source, words in (
        (QuerySource(url, "select * from nobody"), "no such table"),
        (QuerySource(url, "delete from patients"), "query failed"),
        (QuerySource(url, "select age, age from patients"), "two columns"),
        (QuerySource(url + "x", QUERY), "no database file"),
    ):
        with pytest.raises(cordp.InputError, match=words):
            opened(source, tmp_path)
    assert opened(QuerySource(url, QUERY), tmp_path).read.rows == 300


@pytest.fixture
def postgres():
    """The address of a new server, whose user `site` has the password `pass word`."""
    pytest.importorskip("psycopg")
    found = [shutil.which("initdb"), *glob.glob("/usr/lib/postgresql/*/bin/initdb")]
    if not (initdb := next(filter(None, found), None)):
        pytest.skip("PostgreSQL is not installed")
    control, address = os.path.realpath(initdb).replace("initdb", "pg_ctl"), free_address()
    with tempfile.TemporaryDirectory() as folder:
        user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if user:
            shutil.chown(folder, user)
        options = {"user": user, "cwd": folder, "check": True, "stdout": subprocess.DEVNULL}
        with open(f"{folder}/password", "w") as file:
            file.write("pass word")
        flags = ("-U", "site", "-A", "scram-sha-256", "--pwfile", "password", "--no-sync")
        subprocess.run([initdb, "-D", "data", *flags], **options)
        settings = f"-h 127.0.0.1 -p {address.split(':')[1]} -k {folder} -F"
        subprocess.run([control, "-D", "data", "-o", settings, "-l", "log", "start"], **options)
        try:
            yield address
        finally:
            subprocess.run([control, "-D", "data", "-m", "immediate", "stop"], **options)


@pytest.mark.slow
def test_a_query_of_postgresql(tmp_path, postgres):
    url = f"postgresql://site:pass%20word@{postgres}/postgres"
    fill(url.replace("postgresql", "postgresql+psycopg"), TYPES)
    held = opened(QuerySource(url, QUERY), tmp_path)
    assert_as_the_file(held, write_table(tmp_path / "rows.csv", ROWS))
    wrong = QuerySource(url.replace("pass%20word", "hunter2"), QUERY)
    with pytest.raises(cordp.InputError, match="authentication failed") as caught:
        opened(wrong, tmp_path)
    assert "hunter2" not in f"{caught.value} {wrong!r}"


@pytest.mark.slow
@pytest.mark.parametrize("in_variable", [False, True])
def test_a_password_reaches_no_message_and_is_refused_in_the_arguments(
    tmp_path, spawn, in_variable
):
    pytest.importorskip("psycopg")
    (tmp_path / "network.toml").write_text(hub_support.toml(document()))
    (tmp_path / "north.pem").write_bytes(identity("north").to_pem())
    url = f"postgresql://site:hunter2@{free_address()}/rows"
    flags = ("--network", "network.toml", "--id", "north", "--identity", "north.pem")
    node = spawn(
        *("node", *flags, "--state", "state", "--query", "select 1", "--log-level", "debug"),
        *([] if in_variable else ["--database", url]),
        env=os.environ | {"CORDP_DATABASE": url},
        cwd=tmp_path,
    )
    said = "".join(node.communicate(timeout=240))
    assert ("the query failed" if in_variable else "CORDP_DATABASE") in said
    assert (node.returncode != 0, "hunter2" in said, "Traceback" in said) == (True, False, False)
