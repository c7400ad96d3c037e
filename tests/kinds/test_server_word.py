"""Whatever a server announces, what it sees in clear does not depend on one row of a site that
allows a guarantee for rows. The clients are the real ones, and the server records their calls."""

import asyncio
import json
import os
import random
import shutil
from contextlib import asynccontextmanager, suppress
from functools import cache

import grpc
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from client_support import Board, Cheat, exact_plan

import cordp
from cordp_client.policy import Limits
from cordp_client.trustee import Trustee
from cordp_common.masking.binding import load_trustees
from cordp_common.masking.identity import Identity
from cordp_common.transport import wire
from cordp_common.transport.by_file import Invitation, UploadFile
from cordp_common.transport.messages import Result, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc import cordp_pb2_grpc
from cordp_common.transport.schema import Column
from support import all_results, contribute, serving, small_plan

pytestmark = pytest.mark.timeout(600)


@cache
def plan_of(adjacency, dim, rounds=1):
    rows = {"rows": 10} if adjacency == "row" else {}
    return exact_plan(adjacency=adjacency, dim=dim, rounds=rounds, **rows)


class Spy(Cheat):
    """Closes each round at its first upload, and notes all that it can read."""

    def __init__(self, board):
        self.board, self.address = board, None

    def announce(self, plan, bounds=(), names=()):
        columns = tuple(Column(name, 0, 1) for name in bounds)
        self.terms = Terms(session_id=os.urandom(16), plan=plan, columns=columns)
        file, limits = load_trustees(self.board.file), Limits.admitting(plan)
        keys = [
            Trustee(self.terms, name, identity, file, os.urandom(32), limits).enrolment
            for name in file.ids
            for identity in [Identity.load(self.board.directory / f"{name}.pem")]
        ]
        self.invitation = Invitation(terms=self.terms, round=1, trustees=tuple(keys), names=names)
        self.joined = {
            name: pb.TrusteeKey(id=name, public_key=key.public_key, signature=key.signature)
            for name, key in zip(file.ids, keys, strict=True)
        }
        self.names = names
        self.start_again()

    def start_again(self):
        self.seen, self.uploaded = [], asyncio.Event()
        self.opens(1)
        shutil.rmtree(self.board.directory / "a", ignore_errors=True)

    async def GetStatus(self, request, context):
        await asyncio.sleep(0.001)  # A client that waits for news asks again at once.
        return await super().GetStatus(request, context)

    async def Declare(self, request, context):
        self.seen.append(("layout", str(request.layout)))
        return request.layout

    async def NameColumns(self, request, context):
        self.seen.append(("names", *request.names.names))
        return wire.names_to_wire(self.names) if self.names else request.names

    async def Submit(self, request, context):
        header, last = request.header, self.terms.plan.rounds
        self.seen.append(("upload", header.round, header.layout_digest, len(request.data)))
        self.opens(header.round + 1)
        if header.round == last:
            self.status |= {"opened": last, "seated": False}
        return pb.UploadReply()

    async def GetResult(self, request, context):
        result = Result(
            round=request.round,
            estimate=np.zeros(self.terms.plan.dim),
            standard_error=1.0,
            predicted_mse=1.0,
            alpha=1.0,
            responders=4,
            clients=4,
            below_threshold=False,
        )
        for chunk in wire.result_chunks(result, counted=True):
            yield chunk


@asynccontextmanager
async def spying(directory):
    server, spy = grpc.aio.server(), Spy(Board(directory))
    cordp_pb2_grpc.add_AggregatorServicer_to_server(spy, server)
    spy.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    try:
        yield spy
    finally:
        await server.stop(None)


def program(method, data_of, allow_adjacency="row", **keywords):
    """A site that hands `data_of(table)` to this method of `cordp.Client`, in every round."""

    async def run(spy, table, _):
        options = {"allow_adjacency": allow_adjacency}
        with suppress(cordp.CordpError):
            async with spy.board.client(spy.address, "a", **options) as client:
                spy.seen.append("joined")
                for _ in range(client.plan.rounds):
                    counted = {name: of(table) for name, of in keywords.items()}
                    await getattr(client, method)(data_of(table), **counted)
                spy.seen.append("stayed")

    return run


def command(name, text_of, *flags):
    """A site that runs `cordp client` on a file that holds `text_of(table)`."""

    async def run(spy, table, cli):
        directory = spy.board.directory
        (directory / name).write_text(text_of(table))
        (directory / "invitation.json").write_bytes(spy.invitation.to_json())
        upload = directory / "upload.json"
        upload.unlink(missing_ok=True)
        way = ["--server", spy.address, *flags]
        if "--write" in flags:
            way = ["--invitation", directory / "invitation.json", *flags, upload]
        own = [*spy.board.flags("a"), "--allow-adjacency", "row", "--input", directory / name]
        status, *_ = await asyncio.to_thread(cli, "client", *own, *way)
        spy.seen.append(("status", status))
        if upload.exists():
            spy.seen.append(("upload", UploadFile.read(upload, spy.terms.plan).names))

    return run


def by_patient(table):
    return table.groupby("patient")["x"].mean()


def numbers(table):
    return table[["x", "y"]]


def csv(table, header=True):
    return numbers(table).to_csv(index=False, header=header)


def bare_column(table):
    return "".join(f"{value}\n" for value in table["x"].fillna(0))


def words_first(table):
    """No header, and a first row that could pass for one if the table has the odd patient."""
    return "P1,P2\n" * ("P1" in set(table["patient"])) + "0.5,0.5\n"


class OtherFrame:
    """As Modin's and cuDF's frames are: columns by name, and a matrix to NumPy."""

    def __init__(self, table):
        self._table = numbers(table)

    columns = property(lambda self: self._table.columns)

    def keys(self):
        return self.columns

    def __getitem__(self, name):
        return self._table[name].to_numpy()

    def __array__(self, dtype=None, copy=None):
        return self._table.to_numpy()


SITES = {
    "rows: series by patient": program("contribute_rows", by_patient),
    "rows: series, submitted": program("submit_rows", by_patient),
    "rows: unnamed series": program(
        "contribute_rows", lambda it: pd.Series(it["x"].to_numpy(), list(it["patient"]))
    ),
    "rows: polars series": program("contribute_rows", lambda it: pl.Series(it["x"].to_numpy())),
    "rows: frame": program("contribute_rows", lambda it: it.set_index("patient")),
    "rows: arrow": program("submit_rows", lambda it: pa.table(numbers(it).to_dict("series"))),
    "rows: matrix": program("contribute_rows", lambda it: numbers(it).to_numpy()),
    "rows: 1-D array": program("contribute_rows", lambda it: it["x"].to_numpy()),
    "rows: lists": program("contribute_rows", lambda it: numbers(it).to_numpy().tolist()),
    "rows: ragged arrays": program(
        "contribute_rows", lambda it: [row[row > 0] for row in numbers(it).to_numpy()]
    ),
    "rows: function": program(
        "contribute_rows", lambda it: numbers(it).to_numpy().__getitem__, count=len
    ),
    "rows: mapping": program("contribute_rows", lambda it: by_patient(it).to_dict()),
    "whole: series by patient": program("contribute", by_patient),
    "whole: frame": program("contribute", numbers),
    "whole: frame, submitted": program("submit", lambda it: pl.from_pandas(numbers(it))),
    "whole: another library's frame": program("contribute", OtherFrame),
    "whole: mapping of lists": program("contribute", lambda it: numbers(it).to_dict("list")),
    "whole: mapping of arrays": program("submit", lambda it: {c: it[c].to_numpy() for c in "xy"}),
    "file: bare column": command("a.csv", lambda it: "0.5\n" + bare_column(it)),
    "file: bare column, by file": command("a.csv", lambda it: "0\n" + bare_column(it), "--write"),
    "file: header": command("a.csv", csv, "--no-wait"),
    "file: header line": command("a.csv", csv, "--header-line", "1"),
    "file: given names": command("a.csv", csv, "--columns", "x,y", "--write"),
    "file: one record": command(
        "a.json", lambda it: json.dumps({"P0": 1} | by_patient(it).fillna(0).to_dict())
    ),
}


def neighbours(rng, rows):
    """A table, and the same with one more row, which may lack a value."""
    table = [(f"P{2 + at}", rng.random(), rng.random()) for at in range(rows)]
    larger = list(table)
    larger.insert(rng.randint(0, rows), ("P1", rng.random(), rng.choice([0.5, None])))
    types = {"patient": object, "x": float, "y": float}
    return [pd.DataFrame(it, columns=list(types)).astype(types) for it in (table, larger)]


def announcements(rng, rows):
    """Each d that either table's shape suggests, under both guarantees; and bounds."""
    for dim in sorted({1, 2, rows + 1, rows + 2, 2 * rows + 2}):
        for adjacency in ("row", "replace"):
            names = rng.choice([(), ("y", "x"), ("P1",)])
            yield plan_of(adjacency, dim, rng.choice([1, 2])), (), names
    for bounds in (("y", "x"), ("P1",)):
        yield plan_of("replace", len(bounds)), bounds, ()
    yield plan_of("zero-out", rows + 1), (), ()


async def views(spy, site, tables, cli=None):
    seen = []
    for table in tables:
        spy.start_again()
        async with asyncio.timeout(120):
            await site(spy, table, cli)
        seen.append(spy.seen)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("name", SITES)
async def test_what_the_server_sees_does_not_depend_on_one_row(tmp_path, cli, name):
    rng, uploads = random.Random(name), 0
    async with spying(tmp_path) as spy:
        for rows in (0, rng.randint(2, 4)):
            tables = neighbours(rng, rows)
            for word in announcements(rng, rows):
                spy.announce(*word)
                without, with_row = await views(spy, SITES[name], tables, cli)
                assert without == with_row, (rows, word)
                assert "P1" not in str(with_row)
                if "upload" in str(with_row):
                    uploads += 1
                    assert "stayed" in with_row or ("status", 0) in with_row
    assert bool(uploads) == (name not in ("rows: mapping", "whole: series by patient"))


async def test_a_series_of_patients_sends_no_id_when_d_is_their_number(tmp_path):
    table = pd.DataFrame({"patient": [f"P{at}" for at in range(50)], "x": 0.5})
    async with spying(tmp_path) as spy:
        spy.announce(plan_of("row", 50))
        assert await views(spy, program("contribute_rows", by_patient), [table]) == [["joined"]]


async def test_a_bare_column_is_rows_at_a_site_that_allows_them(tmp_path, cli):
    tables = [pd.DataFrame({"x": [0.01] * rows}) for rows in (300, 301)]
    async with spying(tmp_path) as spy:
        spy.announce(plan_of("replace", 301))
        seen = await views(spy, command("a.csv", bare_column), tables, cli)
    assert seen == [[("status", 2)]] * 2


async def test_a_first_row_of_words_is_not_sent_under_any_adjacency(tmp_path, cli):
    async with spying(tmp_path) as spy:
        spy.announce(plan_of("replace", 2))
        tables = neighbours(random.Random(0), 1)
        without, with_row = await views(spy, command("a.csv", words_first), tables, cli)
    assert without == with_row
    assert with_row[-1] == ("status", 0)


@pytest.mark.parametrize("data_of", [numbers, OtherFrame, lambda it: numbers(it).to_dict("list")])
async def test_a_table_for_bounds_does_not_tell_its_length_to_a_server_without(tmp_path, data_of):
    table = pd.DataFrame({"x": [0.1] * 7, "y": 0.2})
    async with spying(tmp_path) as spy:
        spy.announce(plan_of("replace", 2))
        assert await views(spy, program("contribute", data_of, None), [table]) == [["joined"]]


@pytest.mark.parametrize(
    ("data", "mean"),
    [
        (np.array([0.1, 0.3]), [0.1, 0.3]),
        (pd.DataFrame({"x": [0.1], "y": [0.3]}), [[0.1, 0.3]]),
        (pd.DataFrame({"x": [0.1, 0.3, None], "y": None}), [[0.2, 0]]),
        (pd.DataFrame({"x": [0.1], "y": [0.3]}).mean(), [0.1, 0.3]),
    ],
)
async def test_a_site_that_allows_rows_takes_part_as_a_whole_client(data, mean):
    plan = small_plan(clients=1, min_responders=1, dim=2, epsilon=1e6)
    async with serving(plan, estimator="unbiased") as server:
        await contribute(server.address, "a", data, allow_adjacency="row", max_epsilon=1e6)
        (result,) = await all_results(server)
    np.testing.assert_allclose(np.ravel(result.estimate), np.ravel(mean), atol=0.02)


async def test_listed_rows_of_another_width_count_as_zeros_with_a_warning(caplog):
    plan = small_plan(clients=1, min_responders=1, dim=2, epsilon=1e6, adjacency="row", rows=1)
    async with (
        serving(plan) as server,
        cordp.Client(server.address, id="a", allow_adjacency="row", max_epsilon=1e6) as client,
    ):
        result = await client.contribute_rows([[0.1, 0.3], [0.5], np.ones((2, 2)), (0.2, "0.1")])
    np.testing.assert_allclose(result.estimate, [0.3, 0.4], atol=0.02)
    assert "2 row(s) do not have the plan's dim of 2 values" in caplog.text
