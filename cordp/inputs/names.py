"""Look up columns by name in a header, whatever their order, letter case or spacing."""

import difflib
import re
import shlex
from collections.abc import Collection, Sequence

from cordp_common.errors import ConfigError, InputError
from cordp_common.transport.schema import name_key as name_key

UNDECODED = re.compile("[\udc80-\udcff]")
"""A byte that is not UTF-8, as text holds it until its code page is known."""

_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp850", "cp866", "mac-roman", "iso8859-2", "iso8859-15", "koi8-r"),
)
# The five bytes that cp1252 leaves out keep their own number, so that no two texts become one.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_BETWEEN_WORDS = re.compile(r"^#|(?<!\d)[-_. ]|[-_. ](?!\d)")  # q1_1 is not q11
_QUOTED_CHARACTERS = 32
_LISTED_NAMES = 20
_COMPARED_CHARACTERS = 500


def loose_key(name: str) -> str:
    """What `Patient Id`, `patientId` and `patient_id` have in common."""
    return re.sub("[-. ]", "_", _BETWEEN_WORDS.sub("", name_key(name)))


def decoded(text: str, page: str | None = None) -> str:
    """`text` as it is if it was UTF-8, and otherwise in the code page, which defaults to cp1252."""
    if not UNDECODED.search(text):
        return text
    data = text.encode("utf-8", "surrogateescape")
    return data.decode(page, "replace") if page else data.decode("latin-1").translate(_CP1252)


def quoted(text: str) -> str:
    """The start of `text`, safe for a one-line message."""
    return repr(text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "...")


def listed(names: Sequence[str]) -> str:
    """The first few of `names`, safe for a one-line message."""
    more = f" and {len(names) - _LISTED_NAMES} more" if len(names) > _LISTED_NAMES else ""
    return ", ".join(map(quoted, names[:_LISTED_NAMES])) + more


def suggestion(name: str, valid: Collection[str], what: str) -> str:
    """The nearest valid name, or the valid names if none is near."""
    by_key = {name_key(each): each for each in valid}
    if nearest := difflib.get_close_matches(
        name_key(name[:_COMPARED_CHARACTERS]), by_key, n=1, cutoff=0.5
    ):
        return f"did you mean {quoted(by_key[nearest[0]])}?"
    return f"the {what} are {listed(list(valid))}"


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


def code_page(header: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The code page in which a header that is not UTF-8 spells the most of the wanted names."""
    raw = list(filter(UNDECODED.search, header))
    keys = {loose_key(name) for name in wanted if raw and not name.isascii()}

    def spelled(page: str) -> int:
        return len(keys.intersection(loose_key(decoded(name, page)) for name in raw))

    best = max(_CODE_PAGES, key=spelled) if keys else None
    return best if best and spelled(best) else None


def places(header: Sequence[str], wanted: Sequence[str]) -> list[list[int]]:
    """Where the header has each wanted name.

    A name that differs between its words counts only if it can mean no other wanted one.
    """
    exact: dict[str, list[int]] = {name_key(name): [] for name in wanted}
    others: list[int] = []
    for index, name in enumerate(header):
        exact.get(name_key(name), others).append(index)
    absent = {key: loose_key(key) for key, found in exact.items() if not found}
    for index in others if absent else ():
        loose = loose_key(header[index])
        meant = [key for key in absent if loose and absent[key] == loose]
        if len(meant) == 1:
            exact[meant[0]].append(index)
    return [exact[name_key(name)] for name in wanted]


def positions(header: Sequence[str], wanted: Sequence[str], ours: Sequence[str] = ()) -> list[int]:
    """Where each wanted name is in the header. It must be there exactly once.

    `ours` are the session's names for the wanted ones, if --rename could lead to them.
    """
    found = places(header, wanted)
    if absent := {name: at for at, name in enumerate(wanted) if not found[at]}:
        used = {index for indexes in found for index in indexes}
        spare = [name for index, name in enumerate(header) if name and index not in used]
        advice = _renaming([ours[at] for at in absent.values()], spare) if ours and spare else ""
        raise InputError(
            f"there is no column {listed(list(absent))}; the columns are "
            f"{listed([name for name in header if name]) or 'none'}{advice}"
        )
    for name, indexes in zip(wanted, found, strict=True):
        if len(indexes) > 1:
            raise InputError(
                f"columns {indexes[0] + 1} and {indexes[1] + 1} are both named {quoted(name)}; "
                "rename one"
            )
    return [indexes[0] for indexes in found]


def _renaming(absent: Sequence[str], spare: Sequence[str]) -> str:
    """One --rename for all the absent names. It pairs names that are alike, or else in order."""
    left, theirs = {name_key(name): name for name in spare}, {}
    for name in absent:
        if alike := difflib.get_close_matches(name_key(name), left, n=1):
            theirs[name] = left.pop(alike[0])
    if len(rest := [name for name in absent if name not in theirs]) == len(left):
        theirs |= zip(rest, left.values(), strict=True)
    pairs = ",".join(f"{theirs.get(name, 'THEIRS')}={name}" for name in absent)
    return f"; if they go by other names, check these pairs and pass --rename {shlex.quote(pairs)}"
