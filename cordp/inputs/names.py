"""Match columns by name, whatever their order, letter case or spacing."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from cordp_common.errors import ConfigError, InputError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_QUOTED_CHARACTERS = 32
_LISTED_NAMES = 8


def name_key(name: str) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name.translate(_INVISIBLE)).casefold().split())


def quoted(text: str) -> str:
    """The start of `text`, safe for a one-line message."""
    return repr(text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "...")


def listed(names: Sequence[str]) -> str:
    """The first few of `names`, safe for a one-line message."""
    more = f" and {len(names) - _LISTED_NAMES} more" if len(names) > _LISTED_NAMES else ""
    return ", ".join(map(quoted, names[:_LISTED_NAMES])) + more


def check_names(names: Sequence[str]) -> None:
    """Refuse a choice of columns that is empty, or has a blank or repeated name."""
    if not names:
        raise ConfigError("name at least one column")
    seen: dict[str, str] = {}
    for name in names:
        key = name_key(name)
        if not key:
            raise ConfigError("a column needs a name")
        if key in seen:
            raise ConfigError(f"{quoted(seen[key])} and {quoted(name)} name the same column")
        seen[key] = name


def positions(
    available: Sequence[str], wanted: Sequence[str], ours: Sequence[str] = ()
) -> list[int]:
    """Where each wanted name is among the available ones. It must be there exactly once.

    `ours` are the session's names for the wanted ones, if --rename could lead to them.
    """
    places: dict[str, list[int]] = {}
    for index, name in enumerate(available):
        places.setdefault(name_key(name), []).append(index)
    chosen = []
    for name, our in zip_longest(wanted, ours):
        found = places.get(name_key(name))
        if not found:
            others = listed([other for other in available if other]) or "none"
            raise InputError(
                f"there is no column {quoted(name)}; the columns are {others}"
                + (_likely(name, our, available) if our else "")
            )
        if len(found) > 1:
            raise InputError(
                f"columns {found[0] + 1} and {found[1] + 1} are both named {quoted(name)}; "
                "rename one"
            )
        chosen.append(found[0])
    return chosen


def _likely(name: str, our: str, available: Sequence[str]) -> str:
    """Advice, if a name differs from this one only between its words."""
    letters, *others = (re.sub(r"[-_. ]", "", name_key(text)) for text in (name, *available))
    if letters not in others:
        return ""
    theirs = available[others.index(letters)]
    return f"; if {quoted(theirs)} is the one, pass --rename {quoted(theirs)}={quoted(our)}"
