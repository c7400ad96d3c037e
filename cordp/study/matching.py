"""When two cells are the same category, or the same person."""

import re
from collections.abc import Iterator
from decimal import Decimal
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.cells import PADDED, TRUTH, is_missing_text
from cordp.inputs.columns import Labels
from cordp.inputs.names import listed, name_key, quoted
from cordp.study.variables import Factor

Codes = NDArray[np.int32]
NOBODY = -1

# A comma is a decimal mark, unless it could be a thousands separator.
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,(?!\d{3}$)\d+)?|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)
_ZERO_FIRST = re.compile(r"0\d")
_ANSWERS = {"yes": "true", "no": "false"}
_PADDED = re.compile(PADDED)


def category_key(text: str) -> str | Decimal:
    """What the spellings of one category share: its value, or its text in any case."""
    key = name_key(text)
    number = key.replace("−", "-")
    return Decimal(number.replace(",", ".")) if _NUMBER.fullmatch(number) else key


def listed_key(text: str) -> tuple[str | Decimal, str]:
    """What two entries of a study's list may not share. As codes, 01882 is not 1882, nor is
    250.10 250.1."""
    key = category_key(text)
    is_padded = not isinstance(key, str) and _PADDED.fullmatch(name_key(text))
    return key, name_key(text) if is_padded else ""


def levels_of(factor: Factor, labels: Labels) -> Codes:
    """The place in `factor.levels` of each of the distinct labels.

    A cell goes by its own spelling, then by its value, then by its value label, and only then
    does 1 stand for true.
    """
    other, missing = len(factor.categories), len(factor.categories) + 1
    entries = [(code, missing) for code in factor.missing]
    entries += [(category, level) for level, category in enumerate(factor.categories)]
    exact = {listed_key(text): level for text, level in entries}
    by_value: dict[str | Decimal, int] = {}
    for (key, _), level in exact.items():  # a third spelling of two listed codes is neither
        by_value[key] = level if by_value.get(key, level) == level else other
    by_truth: dict[str | Decimal, int] = {}
    for word, number in TRUTH.items():
        alike: list[str | Decimal] = [word, Decimal(number)]
        for ours, theirs in permutations(alike):
            if ours in by_value:
                by_truth[theirs] = by_value[ours]

    def level_of(text: str) -> int | None:
        key = listed_key(text)
        return exact.get(key, by_value.get(key[0]))

    levels = np.where(labels.missing(), missing, other).astype(np.int32)
    for index, text in enumerate(labels.values):
        found, alias = level_of(text), labels.aliases.get(text)
        if found is None and alias:
            found = level_of(alias)
        if found is None and alias and (answer := _ANSWERS.get(name_key(alias))):
            found = by_value.get(answer)  # The code 1 is not true where its label is No.
        if found is None and by_truth:
            found = by_truth.get(category_key(text), by_truth.get(category_key(alias or "")))
        if found is None and alias and is_missing_text(alias):
            found = missing
        if found is not None:
            levels[index] = found
    return levels


def merge_warnings(factor: Factor, labels: Labels, levels: Codes) -> Iterator[str]:
    """Says which categories take in cells that may be other codes. `levels` is from `levels_of`."""
    spellings: dict[int, set[object]] = {}
    level_of = {listed_key(category): level for level, category in enumerate(factor.categories)}
    is_shifted = False
    for index in np.flatnonzero(levels < len(factor.categories)).tolist():
        category, text = factor.categories[levels[index]], labels.values[index]
        key, own = listed_key(text), listed_key(category)
        if alias := labels.aliases.get(text):
            is_shifted |= level_of.get(listed_key(alias), levels[index]) != levels[index]
        found = spellings.setdefault(levels[index], set())
        if str(key[0]) not in TRUTH:
            found.add(key)
        if key[0] == own[0] and any(map(_ZERO_FIRST.match, (text, category))):
            found.add(own)
    if is_shifted:
        yield (
            f"in {quoted(factor.name)}, a code is one of the categories and its value label is "
            "another, and the code counts. If the labels are meant, save them as the values"
        )
    if merged := [factor.categories[at] for at in sorted(spellings) if len(spellings[at]) > 1]:
        yield (
            f"in {quoted(factor.name)}, other codes are merged into {listed(merged)}: they "
            "differ in leading or final zeros, or share a label. To keep them apart, list each"
        )


def people_of(labels: Labels) -> Codes:
    """A number for the person behind each of the distinct ids, or NOBODY if it is missing."""
    import pyarrow.compute as pc

    ids = labels.arrow()
    keys = _person_keys(ids)
    if keys.equals(ids) or pc.ascii_upper(keys).equals(ids):  # no two share a key, so spare hashing
        people = np.arange(len(ids), dtype=np.int32)
    else:
        people = np.from_dlpack(keys.dictionary_encode().indices).astype(np.int32)
    people[labels.missing()] = NOBODY
    return people


def _person_keys(ids: Any) -> Any:
    """Ids match in any letter case, and whole numbers by value. Other numbers are text, because
    "1e5" may be a hash, and "1.10" another person than "1.1".

    An id's key depends on that id alone, so no row can change whom another row belongs to. The
    conditions only skip steps that would change nothing.
    """
    import pyarrow.compute as pc

    characters = bytes(ids.buffers()[2] or b"")
    if characters.isascii():
        keys = pc.ascii_lower(ids)
    else:
        keys = pc.utf8_normalize(pc.utf8_lower(ids), "NFC")
    if b".0" in characters or b",0" in characters:
        keys = pc.replace_substring_regex(keys, r"^([0-9]+)[.,]0+$", r"\1")
    if pc.any(starts_with_zero := pc.starts_with(keys, "0")).as_py():
        is_padded = pc.and_(starts_with_zero, pc.ascii_is_decimal(keys))
        keys = pc.if_else(is_padded, pc.ascii_ltrim(keys, "0"), keys)
    return keys
