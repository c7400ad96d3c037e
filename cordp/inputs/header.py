"""Find the header of a text file or a sheet, from the lines down to it and the user's flags.

Nothing here sees the names that anybody asks for. Only blank lines, comments and titles of one cell
are passed over, and none of them may share a name with the header. So no row can take the header's
place and leave both tables usable. Any other doubt is refused, with the flag that settles it.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, islice, takewhile

from cordp.inputs.cells import TRUTH, is_blank, is_missing, is_number
from cordp.inputs.names import loose_key
from cordp.inputs.request import NO_SEPARATOR, SEPARATOR_NAMES, SPACE, ReadOptions
from cordp_common.errors import InputError

Row = Sequence[object]

SEPARATORS = "\t;|,"
_NEARBY_LINES = 30
_SAMPLED_CELLS = 200
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
_DAMAGED_NUMBER = re.compile(r"[-+<>~$€£]?\s*\.?\d|[-+]?(?i:inf|infinity)$")

# The csv module takes a cell of more than 128 kB for a stray quote, and has no limit per reader.
csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))


@dataclass(frozen=True)
class Line:
    """A row of a sheet, or a record of text split at the separator that it shows by itself."""

    number: int
    cells: Row = field(repr=False)
    text: str | None = field(default=None, repr=False)
    separator: str = NO_SEPARATOR

    @classmethod
    def of_text(cls, number: int, text: str, separator: str | None) -> "Line":
        separator = separator or _likely_separator(text)
        rows = split(io.StringIO(text), separator, strict=False)
        return cls(number, next(rows, []) or [""], text, separator)

    @property
    def last(self) -> int:
        """The number of its last line, since a quoted cell may have several."""
        return self.number + (self.text or "")[:-1].count("\n")

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        is_name = first == "#" and len(self.cells) > 1
        return isinstance(first, str) and first[:1] == "#" and not (is_name or is_missing(first))

    @property
    def is_lone(self) -> bool:
        return len(list(islice(filled_places(self.cells), 2))) < 2

    def at(self, separator: str) -> "Line":
        return self if self.text is None else self.of_text(self.number, self.text, separator)


@dataclass(frozen=True)
class Header:
    """Where a table starts, and how its rows are split."""

    names: Sequence[str] | None
    after: int
    """The number of the last line above the rows."""
    separator: str = NO_SEPARATOR
    found_at: int | None = None
    """Its line, if no flag gave it."""
    hint: str = ""
    """What to add to a refusal, if the header may be elsewhere."""
    rival: Callable[[str], bool] | None = None
    """If the first row had a say in the separator: whether a line speaks for another one."""


def find_header(
    lines: Iterator[Line], options: ReadOptions, separator: str | None = None
) -> Header:
    """The header among `lines`, which are not blank. `separator` is given if it is known."""
    if options.header_line is not None:
        return _given_line(lines, options, separator)
    if options.header is not None:
        return _given_names(lines, options, separator)
    plain = count(1)  # There may be any number of comments.
    top = list(takewhile(lambda line: line.is_comment or next(plain) <= _NEARBY_LINES, lines))
    starts = [at for at, line in enumerate(top) if not line.is_comment] or [len(top)]
    start = next((at for at in starts if at < len(top) and _ends_titles(top, at)), None)
    if start is None or _is_values(top, start):  # What looked like a title heads these values.
        start = starts[0]
        if not separator and _is_spaced(top[start:], is_alone=not start):
            top[start:] = [line.at(SPACE) for line in top[start:]]
    above, below = top[:start], top[start:]
    is_named = bool(below) and is_wording(below[0].cells)
    if comment := _commented_header(above, below, is_named):
        above, below = above[:-1], [comment, *below]
    elif not is_named:
        return _no_header(above, below, options, separator)
    line, *below = below
    _check_passed(above, line, below)
    rival = None if separator else _spaced_rival(line)
    names, hint = names_in(line.cells), _hint([line, *below]) or _hint_by_shape(line, below)
    return Header(names, line.last, line.separator, line.number, hint, rival)


def split(lines: Iterable[str], separator: str, *, strict: bool) -> Iterator[list[str]]:
    """The rows in `lines`. Raises csv.Error."""
    if separator == SPACE:
        return map(_words, lines)
    if separator == NO_SEPARATOR:
        lines = (line.rstrip(SEPARATORS + " \n") + "\n" for line in lines)  # stray ones
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def filled_places(row: Row) -> Iterator[int]:
    return (index for index, cell in enumerate(row) if not is_blank(cell))


def filled(row: Row) -> list[object]:
    return [cell for cell in row if not is_blank(cell)]


def names_in(row: Row) -> list[str]:
    names = ["" if cell is None else str(cell).strip() for cell in row]
    if names[0].startswith("# "):  # as numpy.savetxt writes a header
        names[0] = names[0][2:].lstrip()
    return names


def is_wording(row: Row) -> bool:
    """Whether `row` reads as names, and not as values, even missing or mistyped ones."""
    if any(not is_blank(cell) and (not isinstance(cell, str) or is_number(cell)) for cell in row):
        return False
    return not all(_is_value(name) or _DAMAGED_NUMBER.match(name) for name in names_in(row or [""]))


def _is_value(cell: object) -> bool:
    return is_number(cell) or is_missing(cell) or str(cell).strip().lower() in TRUTH


def _words(line: str) -> list[str]:
    if '"' in line:  # as R writes names and text
        words = [bare or text.replace('""', '"') for text, bare in _WORD.findall(line)]
    else:
        words = line.split()
    return [" ".join(words[:2]), *words[2:]] if words[:1] == ["#"] else words


def _likely_separator(text: str) -> str:
    """The commonest one outside quotes. A comma may well be part of a name or a number."""
    bare = re.sub(r'"[^"]*"', "x", text).rstrip() if '"' in text else text.rstrip(" \n")
    best = "\t" if "\t" in bare.strip() else max(";|\t", key=bare.count)
    if best not in bare:
        return "," if "," in bare else NO_SEPARATOR
    is_rarer = best != "\t" and bare.count(best) < len(re.findall(r",(?![ \d])", bare[:10_000]))
    return "," if is_rarer else best


def _ends_titles(lines: Sequence[Line], at: int) -> bool:
    line = lines[at]
    # pandas heads one column and its index with ",name". A sheet's title may start in any column.
    has_index = line.text is not None and len(line.cells) == 2 and is_blank(line.cells[0])
    row = next((it for it in lines[at + 1 :] if not (it.is_lone or it.is_comment)), line)
    has_index |= row is not line and _end(line) == _end(row) and not is_wording(row.cells)
    return not line.is_lone or has_index or _is_values(lines, at)


def _end(line: Line) -> int:
    """How many cells it has, less the empty ones at its end."""
    return len(line.cells) - next(filled_places(line.cells[::-1]), len(line.cells))


def _is_values(lines: Sequence[Line], at: int) -> bool:
    """Whether a line is one number, or several between spaces. Under a heading, 70,5 is one."""
    line, above = lines[at], lines[max(at - 1, 0)]
    if line.is_lone:
        cells = (line.at(SPACE) if line.separator == NO_SEPARATOR else line).cells
        return any(map(is_number, cells)) and all(map(_is_value, cells[:_SAMPLED_CELLS]))
    is_under = above.last + 1 == line.number and above.separator == NO_SEPARATOR
    return is_under and not above.is_comment and is_number(line.text)


def _is_spaced(lines: Sequence[Line], *, is_alone: bool = True) -> bool:
    """Whether the first line has several words, and the next row at least as many."""
    rival = _spaced_rival(lines[0]) if lines else None
    rows = (line.text or "" for line in lines[1:] if not line.is_comment)
    return rival is not None and (rival(row) if (row := next(rows, "")) else not is_alone)


def _spaced_rival(line: Line) -> Callable[[str], bool] | None:
    """For a line of several words: tells the rows that would fit if each word headed a column."""
    words = len(_words(line.text)) if line.text and line.separator == NO_SEPARATOR else 0
    return (lambda text: text[:1] != "#" and len(_words(text)) >= words) if words > 1 else None


def _commented_header(above: Sequence[Line], below: Sequence[Line], is_named: bool) -> Line | None:
    """The last comment, if nothing else could be the header."""
    if not above:
        return None
    first = below[0] if below else above[-1]
    comments = (line.at(first.separator) for line in above if line.is_comment)
    alike = [it for it in comments if len(it.cells) == len(first.cells) and not it.is_lone]
    alike = [line for line in alike if is_wording(line.cells)]
    if alike and (is_named or alike[0].number != above[-1].number):
        other = f"if the header is on line {first.number}, pass --header-line {first.number}; "
        raise InputError(
            f"line {alike[0].number} may be a comment or the header; {other * is_named}"
            f"if it is on line {alike[0].number}, pass --header-line {alike[0].number}"
        )
    return alike[0] if alike else None


def _check_passed(above: Sequence[Line], header: Line, below: Sequence[Line]) -> None:
    """Refuse to pass over a line that shares a name with the header or could have it as a row,
    or a title above no rows."""
    keys = set(map(loose_key, names_in(header.cells))) - {""} if above else set()
    lines = [*above, header, *below[:1]]
    for at, line in enumerate(above):
        names, words = names_in(line.cells), names_in(line.at(SPACE).cells)
        if any(len(other.at(SPACE).cells) >= len(words) for other in lines[at + 1 : at + 3]):
            names += words
        is_rival = not keys.isdisjoint(map(loose_key, names)) or _could_head(line, header)
        is_rival |= _heads_one_column(line, below)
        if is_rival or not (below or line.is_comment):
            raise InputError(
                f"lines {line.number} and {header.number} could both be the header; "
                f"pass --header-line {header.number} or --header-line {line.number}"
            )


def _could_head(line: Line, row: Line) -> bool:
    """Whether a title or a comment has the shape of a header for `row`."""
    if line.is_comment:
        line = line.at(row.separator)
        # A sheet's row may end early, or go on into the margin.
        fits = line.text is None or (_end(row) <= len(line.cells) and _end(line) <= len(row.cells))
        return fits and not line.is_lone
    if _end(line) > 1:  # as pandas heads one column and its index
        return _end(line) == _end(row)
    words = names_in(row.at(SPACE).cells) if row.separator in ",;|" else []
    is_spaced = len(words) > 1 and all(word == word.strip(row.separator) for word in words)
    return is_spaced and len(words) == len(line.at(SPACE).cells)


def _heads_one_column(line: Line, rows: Sequence[Line]) -> bool:
    """Whether most rows of a sheet have just one cell, right below this title's."""
    alike = sum(row.is_lone and _end(row) == _end(line) for row in rows)
    return line.text is None and line.is_lone and 2 * alike > len(rows)


def _hint(lines: Sequence[Line]) -> str:
    """Points to a line below the first that looks more like a header."""
    widths = [len(filled(line.cells[:_SAMPLED_CELLS])) for line in lines]
    for at, line in enumerate(lines[1:], 1):
        heads_values = not all(is_wording(other.cells) for other in lines[at + 1 : at + 2])
        is_fullest = widths[at] >= max(widths[: at + 2]) and (
            heads_values or widths[at] > widths[0]
        )
        if is_fullest and is_wording(line.cells):
            return f"; if the header is on line {line.number}, pass --header-line {line.number}"
        if not is_wording(line.cells) and widths[at] == max(widths):
            break
    return ""


def _hint_by_shape(header: Line, below: Sequence[Line]) -> str:
    """Points to a line that may be the header although it has numbers, such as years, or gaps."""
    rows = [line for line in below if not line.is_comment]
    widest = max(map(_end, rows), default=0)
    if widest > _end(header) + 1:  # The header may be a title of several cells.
        line = next(line for line in rows if _end(line) == widest)
        if is_wording(line.cells[:1]):
            return f"; if the header is on line {line.number}, pass --header-line {line.number}"
    # The second row of a header is blank where a name spans both.
    blanks = [is_blank(line.cells[0]) for line in (header, *rows)]
    if len(rows) > 1 and blanks[1] and sum(blanks) == 1:
        return (
            f"; if the header goes on down to line {rows[0].number}, pass --header-line "
            f"{rows[0].number}, and name every column with --header"
        )
    return ""


def _no_header(
    above: Sequence[Line], ahead: Sequence[Line], options: ReadOptions, separator: str | None
) -> Header:
    """A table of nothing but numbers. Its first row shows the separator, and the rest must fit."""
    if not ahead:
        raise InputError("there is no data")
    first, after = ahead[0], above[-1].last if above else 0
    first = first.at(NO_SEPARATOR) if first.separator == SPACE and not separator else first
    number = above[-1].number if above and above[-1].is_comment and first.is_lone else first.number
    if hint := _hint(ahead):
        raise InputError(f"row {first.number} has numbers but lies above a row of words{hint}")
    hint = f"; if line {number} is the header, pass --header-line {number}"
    header = Header(None, after, first.separator, hint=hint)
    if separator or first.text is None:
        return header

    def fits(line: Line) -> bool:
        is_one = line.separator == "," == options.decimal and is_number(line.text)
        cells = line.cells[:_SAMPLED_CELLS]
        return len(cells) > 1 and not is_one and all(map(_is_value, cells))

    texts = [line.text or "" for line in ahead]
    if len(first.text) < _SAMPLED_CELLS and all(map(is_number, texts)):
        if fits(first.at(SPACE)) and " " in first.text.strip():
            raise InputError(
                f"row {first.number}: a space may separate columns or thousands; "
                "pass --separator space or --separator none"
            )
        is_mixed = len({"," in text for text in texts}) > 1
        if options.decimal is None and (is_mixed or re.search(r",0\d", "".join(texts))):
            raise InputError(
                f"row {first.number}: the comma may separate columns or mark decimals; "
                "add a header, or pass --decimal . or --decimal ,"
            )
    return _split_as(
        first, fits, header, NO_SEPARATOR if is_number(first.text) else first.separator
    )


def _split_as(first: Line, fits: Callable[[Line], bool], header: Header, default: str) -> Header:
    """With no header to show the separator, it is the only one that the first row fits.

    Every row must fit it too, so a row put in front cannot change how that one is split.
    """

    def fitting(text: str) -> list[str]:
        return [it for it in SEPARATORS if it in text and fits(Line.of_text(0, text, it))]

    found = fitting(first.text or "")
    if len(found) > 1:
        names = {mark: name for name, mark in SEPARATOR_NAMES.items()}
        flags = " or ".join(f"--separator {names.get(mark, repr(mark))}" for mark in found)
        raise InputError(f"row {first.number} can be split in more than one way; pass {flags}")
    separator = found[0] if found else SPACE if fits(first.at(SPACE)) else default

    def rival(text: str) -> bool:
        """Other rows must fit the separator, but a comment need not, nor a row split at spaces."""
        others = fitting(text) if text[:1] == "#" or separator not in SEPARATORS else []
        return bool(others) and separator not in others

    return replace(header, separator=separator, rival=rival)


def _given_line(lines: Iterator[Line], options: ReadOptions, separator: str | None) -> Header:
    wanted = options.header_line or 0
    ahead = list(islice((line for line in lines if line.number >= wanted), _NEARBY_LINES))
    if not ahead or ahead[0].number != wanted:
        raise InputError(f"--header-line is {wanted}, but the file has nothing on that line")
    line, is_open = ahead[0], not separator and ahead[0].separator == NO_SEPARATOR
    if is_open and (len(options.header) > 1 if options.header else _is_spaced(ahead)):
        line = line.at(SPACE)
    rival = _spaced_rival(line) if is_open and not options.header else None
    return Header(options.header or names_in(line.cells), line.last, line.separator, rival=rival)


def _given_names(lines: Iterator[Line], options: ReadOptions, separator: str | None) -> Header:
    """For --header. Only lines that would be refused further down are passed over."""
    names, after = options.header or (), 0
    width, keys = len(names), list(map(loose_key, names))

    def fits(line: Line) -> bool:
        return len(line.cells) >= width and not filled(line.cells[width:])

    def is_title(line: Line) -> bool:
        could_fit = line.text is None or any(fits(line.at(mark)) for mark in SEPARATORS + SPACE)
        return line.is_lone and not (could_fit or _is_values([line], 0))

    def shows_separator(line: Line) -> bool:
        """A rule is left out however it is split, and so is a comment that fits no separator."""
        has_words = re.search(r"\w|#", re.sub(r"[(\[].*[)\]]", "", line.text or ""))
        could_fit = not line.is_comment or any(fits(line.at(mark)) for mark in SEPARATORS)
        return bool(has_words) and could_fit

    ahead = list(islice(lines, options.skip_first or 0, (options.skip_first or 0) + _NEARBY_LINES))
    if options.skip_first is None and width > 1 and (titles := list(takewhile(is_title, ahead))):
        ahead, after = ahead[len(titles) :], titles[-1].last
    header = Header(names, after, (separator or ",") if width > 1 else NO_SEPARATOR)
    first = next(filter(shows_separator, chain(ahead, lines)), None)
    if first and width > 1 and not separator:
        header = _split_as(first, fits, header, first.separator)
    for line in ahead[:1] if not options.skip_first else ():
        if list(map(loose_key, names_in(line.at(header.separator).cells)[:width])) == keys:
            return replace(header, after=line.last)
    return header
