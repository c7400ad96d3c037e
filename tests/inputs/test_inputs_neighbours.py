"""The guarantee for rows, on whole files of every format and through every way in.

One record or person more is refused, or moves the vector by at most C. And the server's names
cannot make taking part depend on a row.
"""

import asyncio
import csv
import gzip
import io
import json
import random
import tomllib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest
from table_files import saved, workbook

import cordp
from cordp import InputError, kinds
from cordp.inputs import body, header, json_tables, text
from cordp.inputs.bounds import as_columns
from cordp.inputs.names import name_key
from cordp.inputs.request import ReadOptions
from cordp.kinds.row_sums import AllRows
from cordp.study.file import parse
from support import all_results, serving, small_plan

NAMES = ["id", "age", "dose", "sex", "note"]
WORDS = [
    *NAMES,
    *("kg", "years", "(kg)", "$", "-", "n/k", "NA", "", "?", "# x", "#", "#id", "Total", "Mean"),
    *('"', 'a"', '"a', "a,b", "a;b", "a\tb", "a b", "sep=;", "```", "é", "Ann", "positive", "true"),
    *("12 High St\nLeeds, UK", "a\n\nb", "x\nP7,1,1,F,y\nP8,1,1,F,y\nz", "age,sex", "=1"),
]
NUMBERS = ["7", "85000", "0.5", "1,5", "1.234", "1,234", "-99", "1e3", "1 234"]
STUDY = """
[columns]
age = { range = [0, 10], missing = ["n/k", "kg", "years", -99] }
sex = { categories = ["F", "M", "sex", "age"] }
"""


def study_of(top=""):
    return cordp.Study(parse(tomllib.loads(f"epsilon = 1e6\n{top}\n{STUDY}")))


def record(rng, person, oddness):
    plain = [person, rng.choice(["9", "10", "1.234", "9.5"]), "1", "F", "M"]
    return [
        rng.choice(rng.choice([WORDS, WORDS, NUMBERS])) if at and rng.random() < oddness else cell
        for at, cell in enumerate(plain)
    ]


def added(rng):
    """One record, which is often nothing but names or units."""
    person = rng.choice(["P9", "P9", "# P9", "Total", "id", "sex"])
    chance = rng.random()
    if chance < 0.25:
        return [person, *rng.sample([*NAMES[1:], "Ann", "positive"], 4)]
    if chance < 0.4:
        return [person, rng.choice(["n/k", "kg", "years"]), "kg", "F", "M"]
    return record(rng, person, rng.choice([0.2, 0.6]))


@dataclass(frozen=True)
class Layout:
    """All that two neighbouring files have in common."""

    kind: str
    separator: str = ","
    above: tuple[str, ...] = ()
    names: tuple[str, ...] | None = tuple(NAMES)
    below: tuple[str, ...] = ()
    options: ReadOptions = ReadOptions()  # noqa: RUF009


def layout_of(rng, kind):
    if kind not in ("text", "xlsx"):
        return Layout(kind)
    above = rng.choice([(), (), ("Ward 7", ""), ("# made by hand",), ("age",), ("Ward 7, spring",)])
    layout = Layout(kind, rng.choice(",,;\t| "), above)
    return rng.choice(
        [
            layout,
            layout,
            replace(layout, names=("", *NAMES[1:])),
            replace(layout, names=("#id", *NAMES[1:])),
            replace(layout, above=(), names=None, options=ReadOptions(header=NAMES)),
            replace(layout, options=ReadOptions(header_line=len(above) + 1, skip_first=0)),
            replace(layout, below=("(some rows)",), options=ReadOptions(skip_last=1)),
        ]
    )


def as_text(layout, rows):
    stream = io.StringIO()
    quoting = csv.QUOTE_ALL if layout.separator == " " else csv.QUOTE_MINIMAL
    writer = csv.writer(stream, delimiter=layout.separator, lineterminator="\n", quoting=quoting)
    writer.writerows([layout.names, *rows] if layout.names else rows)
    return "\n".join([*layout.above, stream.getvalue(), *layout.below]).encode()


def as_sheet(layout, rows):
    above, below = ([[line] for line in lines] for lines in (layout.above, layout.below))
    return workbook(Data=[*above, *([layout.names] if layout.names else []), *rows, *below])


def as_columns_of(rows):
    return {name: [row[at] for row in rows] for at, name in enumerate(NAMES)}


def as_records(rows):
    """A record leaves out its empty cells, and has a key of its own for an odd note."""
    return [
        {name: cell for name, cell in zip(NAMES, row, strict=True) if cell} | {row[4] + "_": 1}
        for row in rows
    ]


def arrow_file(write):
    return lambda _, rows: saved(lambda stream: write(pa.table(as_columns_of(rows)), stream))


WRITERS = {
    "text": as_text,
    "csv.gz": lambda layout, rows: gzip.compress(as_text(layout, rows)),
    "xlsx": as_sheet,
    "records.json": lambda _, rows: json.dumps(as_records(rows)).encode(),
    "rows.json": lambda _, rows: json.dumps([NAMES, *rows]).encode(),
    "columns.json": lambda _, rows: json.dumps(as_columns_of(rows)).encode(),
    "jsonl": lambda _, rows: "\n".join(map(json.dumps, as_records(rows))).encode(),
    "parquet": arrow_file(pyarrow.parquet.write_table),
    "feather": arrow_file(pyarrow.feather.write_feather),
    "npz": lambda _, rows: saved(np.savez, **as_columns_of(rows)),
}
STATISTICAL = {
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
}
FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "dict": dict}
TRIALS = dict.fromkeys([*WRITERS, *STATISTICAL, *FRAMES], 8) | {"text": 140, "xlsx": 16}


def source_of(layout, rows, path):
    if layout.kind in FRAMES:
        return FRAMES[layout.kind](as_columns_of(rows))
    path = path.with_name(f"{path.name}.{layout.kind}")
    if layout.kind in STATISTICAL:
        STATISTICAL[layout.kind](pd.DataFrame(as_columns_of(rows)), path)
    else:
        path.write_bytes(WRITERS[layout.kind](layout, rows))
    return path


def neighbours(kind, directory, trials, most_records=1):
    """Pairs of tables, the second of which has the records of one more person."""
    rng = random.Random(kind)
    for _ in range(trials):
        layout = layout_of(rng, kind)
        rows = [record(rng, f"P{n}", 0.05) for n in range(6)]
        rows[0] = added(rng) if rng.random() < 0.3 else rows[0]
        rows[0][0], more, person = "P0", list(rows), added(rng)[0]
        for _ in range(rng.randint(1, most_records)):
            more.insert(rng.choice([0, 0, len(more), rng.randrange(7)]), [person, *added(rng)[1:]])
        sources = [source_of(layout, it, directory / n) for it, n in ((rows, "a"), (more, "b"))]
        yield sources, layout, (layout, rows, more)


@cache
def kind_of(name):
    if name in ("rows", "people"):
        study = study_of('person = "id"' * (name == "people"))
        return kinds.choose(study.plan(clients=2), study=study)
    return kinds.choose(small_plan(dim=2, adjacency="row", rows=9))


@cache
def bounded(*names):
    return kinds.choose(plan_of(len(names)), columns=as_columns(dict.fromkeys(names, (0, 10))))


@cache
def plan_of(dim):
    return small_plan(dim=dim)


def is_file(source):
    return hasattr(source, "suffix")


def study_ways(name):
    kind = kind_of(name)
    return {
        "study.read": lambda data, how: kind.study.read(data, **vars(how)).total(),
        "contribute": lambda data, how: kind.offer(data, how).draw(),
        "client": lambda data, how: kind.read(kinds.Source(data, how)).draw(),
    }


def plain_rows(data, how):
    if is_file(data):
        return kind_of("plain").read(kinds.Source(data, how, ["age", "dose"])).draw()
    cells = zip(*(np.asarray(data[name]).tolist() for name in ("age", "dose")), strict=True)
    return kind_of("plain").offer(AllRows(list(cells))).draw()


def bounded_offer(names, data, how, is_joined):
    kind = bounded(*names)
    return kind.offer(data, how) if is_joined else kind.read(kinds.Source(data, how))


def outcome(way, *arguments):
    try:
        return way(*arguments)
    except InputError:
        return None


def check_sensitivity(kind, directory, trials):
    """Returns how many pairs were both accepted."""
    compared = 0
    for ways, most in ((study_ways("rows") | {"rows": plain_rows}, 1), (study_ways("people"), 3)):
        for sources, layout, case in neighbours(kind, directory, trials, most):
            for name, way in ways.items():
                fewer, more = (outcome(way, source, layout.options) for source in sources)
                if fewer and more:
                    compared += 1
                    assert np.linalg.norm(more.vector(1.0) - fewer.vector(1.0)) <= 1, (name, case)
    for sources, layout, case in neighbours(kind, directory, trials):
        for is_joined in (False, True):
            fewer, more = (
                outcome(bounded_offer, ("age",), source, layout.options, is_joined)
                for source in sources
            )
            if fewer and more:  # One value among four or more moves a mean by a quarter at most.
                values = sum(row[1] in ("9", "10", "9.5") for row in case[1])
                assert abs(more.draw() - fewer.draw()) <= 2 / (values + 1) + 1e-9, case
    return compared


def check_names_ask_nothing(kind, directory, trials):
    """With any names, a file that is usable at all takes part or not as its header says."""
    compared = 0
    for sources, layout, case in neighbours(kind, directory, trials):
        cells = [cell for row in case[2] if row not in case[1] for cell in row]
        cells = list({name_key(it): it for it in cells if it.isprintable() and it.strip()}.values())
        queries = [("age",), ("sex", "note"), ("id",), (f"{cells[-1]}_",), tuple(cells[-2:])]
        queries += [(cell,) for cell in cells[1:3]]
        for is_joined in (False, True):
            fewer, more = (
                [
                    bool(outcome(bounded_offer, it, source, layout.options, is_joined))
                    for it in queries
                ]
                for source in sources
            )
            compared += any(fewer) and any(more)
            assert fewer == more or not (any(fewer) and any(more)), (queries, case)
    return compared


@pytest.mark.slow
@pytest.mark.parametrize("kind", TRIALS)
def test_one_record_or_person_more_is_refused_or_moves_the_vector_by_at_most_c(kind, tmp_path):
    assert check_sensitivity(kind, tmp_path, TRIALS[kind]) >= 2 * TRIALS[kind]


@pytest.mark.slow
@pytest.mark.parametrize("kind", TRIALS)
def test_no_choice_of_the_servers_names_makes_taking_part_depend_on_a_row(kind, tmp_path):
    trials = TRIALS[kind] // 2
    assert check_names_ask_nothing(kind, tmp_path, trials) >= trials / 2


@pytest.mark.slow
def test_a_file_without_a_header_sends_no_row_as_names_and_lets_none_split_the_others(tmp_path):
    rng, path, compared = random.Random(0), tmp_path / "a.txt", 0
    for _ in range(400):
        separator, offers = rng.choice(",;\t "), []
        rows = [separator.join(rng.choices(NUMBERS[:4], k=2)) for _ in range(3)]
        first = rng.choice([separator, ",", " "]).join(
            rng.choices(rng.choice([NUMBERS, WORDS]), k=2)
        )
        for lines in (rows, [first, *rows]):
            path.write_text("\n".join(lines), "utf-8")
            offers.append(outcome(kind_of("plain").read, kinds.Source(path, ReadOptions())))
        assert not any(offer.names for offer in offers if offer), first
        if all(offers):
            compared += 1
            fewer, more = (offer.draw().vector(1.0) for offer in offers)
            assert np.linalg.norm(more - fewer) <= 1, (first, rows)
    assert compared > 30


@pytest.mark.slow
def test_arrow_takes_the_short_cut_to_the_same_vector(tmp_path, monkeypatch):
    monkeypatch.setattr(body, "_HEAD_ROWS", 1)
    monkeypatch.setattr(text, "BLOCK_BYTES", 60)
    read = study_ways("people")["contribute"]
    for (_, source), layout, case in neighbours("text", tmp_path, 150):
        totals = []
        for widest in (0, 9):
            monkeypatch.setattr(text, "_WIDEST_FOR_ARROW", widest)
            total = outcome(read, source, layout.options)
            totals.append(total and total.levels.tolist())
        assert totals[0] == totals[1], case


def seek_the_header_by_name(monkeypatch):
    """The header is the first row with the wanted names, or the next if that has them and more."""
    read = text.read_delimited

    def read_delimited(blocks, size, request):
        data, wanted, found = b"".join(blocks), set(map(name_key, request.wanted)), []
        for line in text.lines_of(data, None):
            names = header.filled(line.cells)
            if wanted <= set(map(name_key, names)) and (not found or len(names) > found[1]):
                found = line.number, len(names)
        if found and not request.options.header:
            request = replace(request, options=replace(request.options, header_line=found[0]))
        return read(iter([data]), size, request)

    monkeypatch.setattr("cordp.inputs.formats.read_delimited", read_delimited)


def take_each_line_for_a_row(monkeypatch):
    def rows(self, block):
        lines = enumerate(text._lines(block), self._line + 1)
        split = ((n, line.strip().split(self._separator)) for n, line in lines)
        return [(n, row) for n, row in split if len(row) == len(NAMES) and any(row)]

    monkeypatch.setattr(text._Splitter, "_rows", rows)


def pass_over_a_first_row_of_units(monkeypatch):
    start = body.Body.__init__

    def without_units(self, found, head, request, **how):
        has_units = bool(head) and head[0][1][1:2] in (["n/k"], ["kg"], ["years"])
        start(self, found, head[has_units:], request, **how)

    monkeypatch.setattr(body.Body, "__init__", without_units)


def refuse_a_name_that_no_record_has(monkeypatch):
    read = json_tables._read_records
    monkeypatch.setattr(
        json_tables,
        "_read_records",
        lambda items, request, names: read(items, replace(request, announced=False), names),
    )


def refuse_a_cell_that_the_server_named(monkeypatch):
    monkeypatch.setattr("cordp.inputs.request.Request.forgives", property(lambda it: it.lenient))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guess", "check", "kind"),
    [
        (seek_the_header_by_name, check_sensitivity, "text"),
        (take_each_line_for_a_row, check_sensitivity, "text"),
        (pass_over_a_first_row_of_units, check_sensitivity, "text"),
        (seek_the_header_by_name, check_names_ask_nothing, "text"),
        (refuse_a_cell_that_the_server_named, check_names_ask_nothing, "text"),
        (refuse_a_name_that_no_record_has, check_names_ask_nothing, "jsonl"),
    ],
)
def test_the_properties_catch_a_reader_that_guesses(guess, check, kind, tmp_path, monkeypatch):
    guess(monkeypatch)
    with pytest.raises(AssertionError):
        check(kind, tmp_path, TRIALS[kind])


async def test_a_client_reads_a_path_with_the_keywords_that_it_is_given(tmp_path):
    (tmp_path / "a.csv").write_text("Ward 7, spring\nage,sex\nyears,\n2,F\n4,M\nTotal,\n")
    study, how = study_of(), {"header_line": 2, "skip_first": 1, "skip_last": 1}

    def site(address):
        with cordp.BlockingClient(address, id="a", study=study, max_epsilon=1e6) as client:
            return client.contribute(tmp_path / "a.csv", **how)

    async with serving(study.plan(clients=1), study=study) as server:
        result = await asyncio.to_thread(site, server.address)
        await all_results(server)
    values = {it["statistic"]: it["value"] for it in result.statistics if it["column"] == "age"}
    assert values == pytest.approx({"count": 2, "mean": 3}, abs=0.05)
