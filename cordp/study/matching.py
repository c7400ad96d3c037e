"""When two cells are the same category, or the same person."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.columns import Labels
from cordp.inputs.names import name_key
from cordp.study.design import Factor

Codes = NDArray[np.int32]
NOBODY = -1

# A comma is a decimal mark, unless it could be a thousands separator.
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,(?!\d{3}$)\d+)?|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)


def category_key(text: str) -> str | Decimal:
    """What the spellings of one category share: its value, or its text in any case."""
    key = name_key(text)
    number = key.replace("−", "-")
    return Decimal(number.replace(",", ".")) if _NUMBER.fullmatch(number) else key


def levels_of(factor: Factor, labels: Labels) -> Codes:
    """The place in `factor.levels` of each of the distinct labels."""
    other, missing = len(factor.categories), len(factor.categories) + 1
    known = {category_key(code): missing for code in factor.missing}
    known |= {category_key(category): level for level, category in enumerate(factor.categories)}
    levels = np.where(labels.missing(), missing, other).astype(np.int32)
    for index, text in enumerate(labels.values):
        level = known.get(category_key(text))
        if level is None and text in labels.aliases:
            level = known.get(category_key(labels.aliases[text]))
        if level is not None:
            levels[index] = level
    return levels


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
