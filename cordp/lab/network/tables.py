"""The sites' tables of a local network: made up, or dealt out of one pooled file."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cordp.inputs import formats
from cordp.inputs.cells import is_number
from cordp.inputs.columns import Columns, Labels, ReadOptions, read_columns
from cordp.inputs.dates import read_date
from cordp.inputs.names import name_key, quoted
from cordp.inputs.request import Choice, Request
from cordp.lab.network.local import HeldRows
from cordp.network.file import NetworkFile
from cordp.study.matching import NOBODY, category_key, people_of
from cordp.study.simulation import split
from cordp.study.variables import Codes
from cordp_common.errors import ConfigError, InputError
from cordp_common.limits import id_fault

SITES = ("north", "east", "south", "west")
_MADE_UP_COLUMNS: dict[str, dict[str, Any]] = {
    "age": {"range": [18, 100]},
    "sex": {"categories": ["F", "M"]},
    "arm": {"categories": ["control", "treated"]},
    "days": {"range": [0, 1000]},
    "died": {"categories": [0, 1]},
    "admitted": {"type": "date"},
    "discharged": {"type": "date"},
}

_MOST_SITES = 20  # each takes a process
_MOST_CATEGORIES = 30
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


@dataclass(frozen=True)
class Tables:
    """What a network file says of the tables, and each site's own by its id."""

    columns: Mapping[str, Mapping[str, Any]]
    sites: Mapping[str, HeldRows]
    person: str | None = None
    warnings: Sequence[str] = field(default=(), repr=False)

    @property
    def max_rows(self) -> int:
        """The first power of two that every site is within."""
        sizes = (len(cells) for site in self.sites.values() for cells in site.columns.values())
        return 1 << max(sizes).bit_length()


def made_up(sites: Sequence[str] = SITES, rows: int = 4000) -> Tables:
    """A trial whose hazard of death is 0.7 times as high with treatment, and rises with age."""
    rng = np.random.default_rng(0)
    return Tables(_MADE_UP_COLUMNS, {name: HeldRows(_trial(rng, rows)) for name in sites})


def _trial(rng: np.random.Generator, rows: int) -> dict[str, Any]:
    age, is_treated = rng.normal(62, 13, rows).clip(18, 99).round(), rng.random(rows) < 0.5
    hazard = np.exp(0.03 * (age - 62)) * np.where(is_treated, 0.7, 1) / 1500
    death, leaving = rng.exponential(1 / hazard), rng.uniform(300, 1000, rows)
    admitted = np.datetime64("1990-01-01") + rng.integers(12_000, size=rows)
    return {
        "age": age,
        "sex": rng.choice(["F", "M"], rows),
        "arm": np.where(is_treated, "treated", "control"),
        "days": np.minimum(death, leaving).round(),
        "died": (death < leaving).astype(int),
        "admitted": admitted.astype(str),
        "discharged": (admitted + rng.integers(1, 30, rows)).astype(str),
    }


def from_file(
    path: Path,
    options: ReadOptions,
    *,
    split_by: str | None = None,
    names: Sequence[str] | None = None,
    network: NetworkFile | None = None,
) -> Tables:
    """A site for each value of `split_by`, or else four at random. Raises InputError.

    The columns and the person are those of `network`. Without one, they are `names` or all, and
    their ranges and categories are taken from the rows, which is not private.
    """
    person = network.person if network else None
    names = list(network.columns) if network else names or _names_in(path, options, split_by)
    also = [name for name in (person, split_by) if name is not None]
    spelled = {name_key(name): name for name in (*also, *names)}
    labels = list(spelled.values())
    read = read_columns(path, numbers=names, labels=labels, options=options, lenient=True)
    if not read.rows:
        raise InputError("the file has no rows to split")
    if network is None:
        guesses = {name: _guess(read, name, options.date_format) for name in names}
        columns: Mapping[str, Mapping[str, Any]] = {n: it for n, it in guesses.items() if it}
    else:
        columns = network.columns
    if not any("type" not in keys for keys in columns.values()):
        raise InputError("no column has numbers or a few categories, so there is nothing to study")
    cells = {name: _texts(read.labels[name], by_label=not network) for name in columns}
    cells |= {name: read.numbers[name] for name, keys in columns.items() if "range" in keys}
    people = read.labels[spelled[name_key(person)]] if person else None
    if person and people:
        cells[person] = _texts(people, by_label=False)
    if split_by is None:
        ids, site = list(SITES), _deal(read.rows, people)
    else:
        ids, site = _split(read.labels[spelled[name_key(split_by)]], split_by)
    own = ReadOptions(decimal=read.decimal, date_format=options.date_format)
    sites = {
        name: HeldRows({column: it[site == at].tolist() for column, it in cells.items()}, own)
        for at, name in enumerate(ids)
    }
    return Tables(columns, sites, person, read.warnings)


class _Header(Exception):
    """Ends a reading at the header. Its arguments are the names."""


class _HeaderRequest(Request):
    def choose(self, header: Sequence[str], among: Sequence[int] | None = None) -> Choice:
        raise _Header(*super().choose(header, among).names or ())


def _names_in(path: Path, options: ReadOptions, split_by: str | None) -> list[str]:
    """The columns that have a name, which the row numbers of pandas and R do not."""
    try:
        formats.read(path, _HeaderRequest(options=options, lenient=True))
    except _Header as header:
        return [
            name for name in header.args if name_key(name) not in ("", name_key(split_by or ""))
        ]
    raise InputError("the file has no header; name every column with --header")


def _texts(labels: Labels, *, by_label: bool) -> Any:
    """Each row's cell. With `by_label`, a code that has a value label is given as that."""
    texts = list(labels.values)
    if by_label:
        named = {code: it for code, it in labels.aliases.items() if not is_number(it)}
        texts = [named.get(text, text) for text in texts]
    return np.array(texts, object)[labels.codes]


def _guess(read: Columns, name: str, date_format: str | None) -> dict[str, Any]:
    """A column's keys, from its cells. An empty column has none."""
    labels, numbers = read.labels[name], read.numbers[name]
    texts = set(_texts(labels, by_label=True)[~labels.missing()[labels.codes]])
    categories = list({category_key(text): text for text in sorted(texts)}.values())
    if not categories:
        return {}
    if len(categories) > 2 and all(map(is_number, categories)) and not np.isnan(numbers).all():
        return {"range": _round_range(float(np.nanmin(numbers)), float(np.nanmax(numbers)))}
    if all(_ISO_DATE.fullmatch(it) or (date_format and read_date(it, date_format)) for it in texts):
        return {"type": "date"}
    return {"categories": categories} if len(categories) <= _MOST_CATEGORIES else {"type": "text"}


def _round_range(low: float, high: float) -> list[float]:
    places = 1 - math.floor(math.log10(high - low or 1))
    step = 10.0**-places
    ends = math.floor(low / step), math.ceil(high / step)
    return [round(end * step, places) for end in ends]


def _deal(rows: int, people: Labels | None) -> Codes:
    """Each row's site, at random. A person's rows stay together."""
    person = np.arange(rows) if people is None else people_of(people)[people.codes] - NOBODY
    site_of = np.random.default_rng(0).permutation(int(person.max()) + 1) % len(SITES)
    return np.asarray(site_of[person], np.int32)


def _split(labels: Labels, column: str) -> tuple[list[str], Codes]:
    """The sites' ids, and each row's place among them."""
    site, count = split(labels)
    if not 2 <= count <= _MOST_SITES:
        raise ConfigError(
            f"--split-by needs a column with 2 to {_MOST_SITES} different values, and "
            f"{quoted(column)} has {count:,}"
        )
    firsts = np.unique(site, return_index=True)[1]
    is_missing = labels.missing()[labels.codes[firsts]]
    ids = np.where(is_missing, "(missing)", _texts(labels, by_label=True)[firsts]).tolist()
    for name in ids:
        if fault := id_fault(name):
            raise InputError(f"{quoted(name)} in {quoted(column)} cannot be a site's id: {fault}")
    if len(set(ids)) < count:
        raise InputError(f"two codes of {quoted(column)} have one label, so they name no site")
    return ids, site
