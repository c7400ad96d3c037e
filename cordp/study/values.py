"""What an expression makes of a site's cells: numbers, text and dates, and those it cannot use.

Each distinct cell is read by itself. What is read depends on the expression, and never on which
rows it is true for.
"""

import copy
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum, IntFlag, auto
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.cells import is_number as is_number_text
from cordp.inputs.columns import Labels, number_of
from cordp.inputs.names import name_key, quoted
from cordp.study.matching import Codes, category_key, listed_key
from cordp.study.moments import DAY, ISO_DATE, moment_in
from cordp_common.arrays import Floats

Mask = NDArray[np.bool_]
_PLAIN_NUMBER = r"-?[0-9]{1,30}(\.[0-9]{1,30})?"
_DIGIT = re.compile(r"\d")
_LIKE_A_DATE = re.compile(r"\d{1,4}([-/. ])\w{1,9}\1\d{2,4}\b")
_DIGITS_ALONE = re.compile(r"(%[dmYy])+")
# Databases write 1 January 1900 or earlier for no date, and 2099 or later for none yet.
_EARLIEST, _LATEST = moment_in("1900-01-02").clock, moment_in("2099-01-01").clock


class Kind(IntFlag):
    """The type of a cell. A labelled value has two."""

    NUMBER = auto()
    CODE = auto()
    """Text with a digit, such as V1046."""
    WORD = auto()
    ANY = NUMBER | CODE | WORD

    @classmethod
    def of_text(cls, text: str) -> "Kind":
        return cls.CODE if _DIGIT.search(text) else cls.WORD


class Flaw(Enum):
    """Why a cell may not be what an expression took it for."""

    NO_NUMBER = auto()
    NO_DATE = auto()
    OTHER_CODE = auto()
    OTHER_KIND = auto()
    UNEXPECTED_KIND = auto()
    """As ordinary in some cells as 410 is among codes like V1046, but not in all of them."""
    TIME_OF_DAY = auto()
    DATE_AS_NUMBER = auto()
    DATE_IN_ARITHMETIC = auto()
    STAND_IN_DATE = auto()
    SHORT_DATE = auto()


def finite(values: Any) -> Floats:
    """NaN for whatever is not finite, and 0 for −0, so that equal values have equal bits."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


class Texts:
    """What each distinct cell of a column, or an expression's own text, stands for.

    Every array has one entry more than there are texts. It is for code −1, which is no cell.
    """

    def __init__(
        self,
        labels: Labels,
        keys: dict[str, int],
        name: str = "",
        decimal: str | None = ".",
        date_format: str | None = None,
        thousands: str | None = None,
    ) -> None:
        from cordp.inputs import arrow

        self.labels, self.name, self._keys, self._date_format = labels, name, keys, date_format
        self._texts = texts = labels.arrow()
        is_plain = arrow.matches(texts, _PLAIN_NUMBER)
        if decimal != ".":  # 1.234 may be a thousand
            is_plain = is_plain & ~arrow.matches(texts, r".*\.[0-9]{3}")
        numbers = np.full(len(is_plain) + 1, np.nan)
        plain, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
        numbers[plain] = arrow.to_numbers(arrow.take(texts, plain).cast("float64"), np.float64)
        words = arrow.to_texts(arrow.take(texts, others))
        numbers[others] = [
            math.nan if ISO_DATE.fullmatch(w) else number_of(w, decimal, thousands) for w in words
        ]
        self._is_plain = is_plain
        self._unplain = dict(zip(others.tolist(), words, strict=True))
        self._words = dict(self._unplain)
        self._second_words: dict[int, str] = {}
        # A labelled value, or a truth value, is both a number and a word, or else two words.
        for index, text in enumerate(labels.values[:] if labels.aliases else ()):
            if alias := labels.aliases.get(text):
                if math.isnan(numbers[index]):
                    numbers[index] = number_of(alias, ".")
                    if math.isnan(numbers[index]):
                        self._second_words[index] = alias
                elif math.isnan(number_of(alias, ".")):
                    self._words[index] = alias
        self.numbers = finite(numbers)
        self.is_listed = np.zeros(len(numbers), np.bool_)
        """Which stand-ins for a missing value, such as "-", are values all the same."""
        self.flaws: dict[Flaw, Mask] = {}
        """The rows that have each, for the site's warnings."""

    def parse_all(self) -> None:
        """Works out now whatever an expression could ask of these texts."""
        for name, member in vars(Texts).items():
            if isinstance(member, cached_property) and name != "present":
                getattr(self, name)

    def afresh(self, name: str, keys: dict[str, int]) -> "Texts":
        """A copy for another study, which shares all that `parse_all` worked out."""
        fresh = copy.copy(self)
        fresh.name, fresh._keys, fresh.flaws = name, keys, {}
        return fresh

    @cached_property
    def present(self) -> Mask:
        present: Mask = np.append(~self.labels.missing(), False) | ~np.isnan(self.numbers)
        return present | self.is_listed

    @cached_property
    def kinds(self) -> NDArray[np.uint8]:
        kinds = np.where(np.isnan(self.numbers), 0, Kind.NUMBER.value).astype(np.uint8)
        for index, text in (*self._words.items(), *self._second_words.items()):
            if math.isnan(self.numbers[index]) or math.isnan(number_of(text, ".")):
                kinds[index] |= Kind.of_text(text).value
        return kinds

    @cached_property
    def keys(self) -> Codes:
        """A number that the spellings of one text share, in every column; −1 for a number."""
        return self._numbered(self._words)

    @cached_property
    def label_keys(self) -> Codes:
        """The same for the value label of a code that is text."""
        return self._numbered(self._second_words)

    @cached_property
    def padded_keys(self) -> Codes:
        """The same for a number with zeros that make it another code, as 01882 and 250.10 are."""
        texts = (self._unplain | self._plain(r"0[0-9].*|.*\..*0")).items()
        return self._numbered({index: text for index, text in texts if listed_key(text)[1]})

    @property
    def clock(self) -> Floats:
        return np.asarray(self._moments[0])

    @property
    def instant(self) -> Floats:
        return np.asarray(self._moments[1])

    @cached_property
    def day(self) -> Floats:
        """The calendar days from 1970."""
        return self.clock // DAY

    @cached_property
    def has_time(self) -> Mask:
        return self.clock % DAY > 0

    @cached_property
    def is_off_its_day(self) -> Mask:
        """Whether version 2 reads it as another moment than the start of its calendar day."""
        return abs(self.instant - self.day * DAY) > 0

    @cached_property
    def is_short_date(self) -> Mask:
        """Which lack a digit of a format such as %d%m%Y: 1022020 is read as 10 February."""
        is_short = np.zeros(len(self.numbers), np.bool_)
        if self._date_format and _DIGITS_ALONE.fullmatch(self._date_format):
            digits = len(self._date_format) + 2 * self._date_format.count("Y")
            is_short[list(self._plain(f"[0-9]{{1,{digits - 1}}}"))] = True
        return is_short & ~np.isnan(self.clock)

    @cached_property
    def _moments(self) -> Floats:
        """The two parts of each text's `Moment`."""
        numbers = self._plain(".*" if self._date_format else "[0-9]{8}")
        return self._dated(numbers, self._moments_of_words.copy())

    @cached_property
    def _moments_of_words(self) -> Floats:
        return self._dated(self._unplain, np.full((2, len(self.numbers)), np.nan))

    def _dated(self, texts: Mapping[int, str], moments: Floats) -> Floats:
        found = chain.from_iterable(moment_in(text, self._date_format) for text in texts.values())
        moments[:, list(texts)] = np.fromiter(found, np.float64).reshape(-1, 2).T
        return moments

    def _plain(self, pattern: str) -> dict[int, str]:
        """Those of the plain numbers, which may be millions, that match."""
        from cordp.inputs import arrow

        chosen = np.flatnonzero(self._is_plain & arrow.matches(self._texts, pattern))
        texts = arrow.to_texts(arrow.take(self._texts, chosen))
        return dict(zip(chosen.tolist(), texts, strict=True))

    def _numbered(self, words: Mapping[int, str]) -> Codes:
        keys = np.full(len(self.numbers), -1, np.int32)
        for index, text in words.items():
            keys[index] = self._keys.setdefault(name_key(text), len(self._keys))
        return keys

    def among(self, codes: Sequence[str]) -> Mask:
        """Which of the texts are one of these codes, as a category would match them."""
        keys = [category_key(code) for code in codes]
        numbers = [float(key) for key in keys if not isinstance(key, str)]
        words = [self._keys.setdefault(name_key(code), len(self._keys)) for code in codes]
        is_word = np.isin(self.keys, words) | np.isin(self.label_keys, words)
        return np.isin(self.numbers, numbers) | is_word

    def starting(self, prefixes: Sequence[str]) -> Mask:
        """Which of the texts start with one of these, in any letter case."""
        keys = tuple(map(name_key, prefixes))
        found = [code.startswith(keys) or label.startswith(keys) for code, label in self._spellings]
        return np.array([*found, False], np.bool_)

    @cached_property
    def _spellings(self) -> list[tuple[str, str]]:
        """Each text and its value label. A label such as 410.1 is itself the code, and the text
        only its place in a list."""
        pairs = ((text, self.labels.aliases.get(text, "")) for text in self.labels.values[:])
        return [
            ("" if _DIGIT.match(label) else name_key(text), name_key(label))
            for text, label in pairs
        ]

    def warnings(self, codes: Codes, version: int) -> Iterator[str]:
        """What the column's flaws come to, in rows with these `codes`. They quote no cell."""
        if not self.flaws:
            return
        present = self.present[codes]
        for rows, sentence in self._flawed(codes, present, version):
            if count := np.count_nonzero(rows & present):
                yield f"{count:,} value(s) of {quoted(self.name)} {sentence}"

    def _flawed(self, codes: Codes, present: Mask, version: int) -> Iterator[tuple[Mask, str]]:
        flaws = dict.fromkeys(Flaw, np.zeros_like(present)) | self.flaws
        no_number, no_date = flaws[Flaw.NO_NUMBER], flaws[Flaw.NO_DATE]
        is_number = ~np.isnan(self.numbers)[codes]
        if Flaw.NO_NUMBER in self.flaws or Flaw.NO_DATE in self.flaws:
            has_clock, has_instant = ~np.isnan(self._moments_of_words)
            is_date, is_unread = has_clock[codes], (has_clock & ~has_instant & (version < 3))[codes]
            newer = "; min and max take dates under version = 3" if version < 3 else ""
            yield (no_number | no_date) & is_unread, _LOST + _SPELLED_DATES
            yield no_number & is_date & ~is_unread, _LOST + _DATES + newer
            like_date = self._words_that(_LIKE_A_DATE.match)[codes]
            is_in_doubt = self._words_that(is_number_text)[codes]
            no_number = no_number & ~is_date
            yield no_number & is_in_doubt, _LOST + _NO_DECIMAL_MARK
            yield no_number & ~is_in_doubt & like_date, _LOST + _UNREAD_DATES
            yield no_number & ~is_in_doubt & ~like_date, _LOST + _NO_NUMBERS
            if self._date_format:
                misfit = _MISFIT_DATES.format(quoted(self._date_format))
                yield no_date & (is_number | ~is_date), _LOST + misfit + _NO_DATE_CODES
            else:
                yield no_date & ~is_date & ~is_number, _LOST + _NO_DATES + _NO_DATE_CODES
                yield no_date & is_number, _LOST + _SERIAL_DATES
        yield flaws[Flaw.OTHER_CODE], _OTHER_CODES
        fate = _KIND_IS_MISSING if version >= 3 else _KIND_IS_UNEQUAL
        yield flaws[Flaw.OTHER_KIND] & ~is_number, _TEXT_FOR_NUMBERS + fate
        yield flaws[Flaw.OTHER_KIND] & is_number, _NUMBERS_FOR_TEXT + fate
        if (flaws[Flaw.UNEXPECTED_KIND] | ~present).all():
            yield flaws[Flaw.UNEXPECTED_KIND] & ~flaws[Flaw.OTHER_KIND], _NONE_OF_THE_KIND
        yield flaws[Flaw.TIME_OF_DAY], _TIMES_OF_DAY
        yield flaws[Flaw.DATE_AS_NUMBER], _DATES_IN_ORDER_OF_NUMBERS
        yield flaws[Flaw.DATE_IN_ARITHMETIC], _DATES_SUBTRACTED
        yield flaws[Flaw.STAND_IN_DATE], _STAND_IN_DATES
        yield flaws[Flaw.SHORT_DATE], _SHORT_DATES

    def _words_that(self, test: Callable[[str], object]) -> Mask:
        passes = np.zeros(len(self.numbers), np.bool_)
        passes[[index for index, text in self._unplain.items() if test(text)]] = True
        return passes


_LOST = "count as missing in an expression, as they are not "
_SPELLED_DATES = (
    "dates like 2020-12-31. A study with version = 3 reads their spelling; for this one, pass "
    "--date-format"
)
_DATES = "numbers but dates; the study needs days(start, end), or a date in quotes"
_NO_DECIMAL_MARK = "numbers; if the decimal mark is in doubt, pass --decimal"
_UNREAD_DATES = "numbers, nor dates like 2020-12-31; if they are dates, pass --date-format"
_NO_NUMBERS = (
    "numbers. Write plain ones, with no unit or sign such as <; for words, the study needs a test "
    "such as status == 'Dead'"
)
_MISFIT_DATES = (
    "dates in the --date-format {}. Check it: if it has the day and the month the wrong way round, "
    "the other dates are misread too"
)
_NO_DATE_CODES = ". Empty any cell that stands for no date, as 0000-00-00 does"
_NO_DATES = "dates; if they are not like 2020-12-31, pass --date-format"
_SERIAL_DATES = (
    "dates but numbers; for a spreadsheet's serial dates pass --date-format excel, and for SAS's "
    "or Stata's --date-format sas. It also takes spss, unix, unix-ms, and digits such as %d%m%Y"
)
_OTHER_CODES = (
    "differ from a quoted code in an expression only in leading or final zeros. '01882' matches "
    "that spelling alone, and '1882' any; to compare numbers, leave out the quotes"
)
_TEXT_FOR_NUMBERS = "are text, but an expression compares them with numbers, so they "
_NUMBERS_FOR_TEXT = "are numbers, but an expression compares them with words, so they "
_BOTH_CODINGS = "Recode them, or name both codings in the study, as in status in [2, 'Dead']"
_KIND_IS_MISSING = f"count as missing. {_BOTH_CODINGS}"
_KIND_IS_UNEQUAL = f"never match; under version = 3 they count as missing. {_BOTH_CODINGS}"
_NONE_OF_THE_KIND = (
    "are all that it has, and none is written like the quoted codes that an expression compares "
    "them with, as 2 is not like 'T2'; check the column's coding"
)
_TIMES_OF_DAY = (
    "have a time of day or an offset from UTC that changes a comparison or a count of days. A "
    "study with version = 3 goes by calendar days as they are written; for this one, export the "
    "dates alone"
)
_DATES_IN_ORDER_OF_NUMBERS = (
    "are compared as numbers, and as dates they have another order; for dates, write "
    "days(start, end) > 0"
)
_DATES_SUBTRACTED = (
    "look like dates, but are subtracted as numbers, so that 20200101 is 8870 after 20191231; the "
    "study needs days(start, end)"
)
_STAND_IN_DATES = (
    "are dates up to 1 January 1900 or from 2099 on, and count as such. If they stand for no date, "
    "as 9999-12-31 does, empty them; otherwise check their years and any --date-format"
)
_SHORT_DATES = (
    "have fewer digits than --date-format, and may be misread: 1022020 is 10 February and not the "
    "first. Export the dates as text, with their leading zeros"
)


class Value(NamedTuple):
    """An expression's value in each row. An array of one entry stands for every row."""

    numbers: Floats
    cells: tuple[tuple[Texts, Codes], ...] = ()
    """Where the value is a cell or a text as it stands. A row has a code in one of them at most."""

    @classmethod
    def of_cells(cls, texts: Texts, codes: Codes) -> "Value":
        return cls(texts.numbers[codes], ((texts, codes),))

    @classmethod
    def chosen(cls, branches: Sequence[tuple["Value", Mask]]) -> "Value":
        """Each value in its rows, which no other has, and a missing one in the rest."""
        numbers, cells = np.array([np.nan]), list[tuple[Texts, Codes]]()
        for value, rows in branches:
            numbers = np.where(rows, value.numbers, numbers)
            cells += [(texts, np.where(rows, codes, np.int32(-1))) for texts, codes in value.cells]
        return cls(numbers, tuple(cells))

    def looked_up(self, name: str, otherwise: Any) -> Any:
        """An attribute of `Texts` in each row. `otherwise` is what that has for no cell."""
        for place, (texts, codes) in enumerate(self.cells):
            own = getattr(texts, name).take(codes)
            otherwise = np.where(codes < 0, otherwise, own) if place else own
        return np.atleast_1d(otherwise)

    def is_missing(self) -> Mask:
        missing: Mask = np.isnan(self.numbers) & ~self.looked_up("present", False)
        return missing

    def note(self, flaw: Flaw, rows: Mask) -> None:
        """Marks the cells of these rows, for a warning."""
        for texts, codes in self.cells:
            texts.flaws[flaw] = texts.flaws.get(flaw, False) | (rows & (codes >= 0))

    def as_numbers(self) -> Floats:
        self.note(Flaw.NO_NUMBER, np.isnan(self.numbers))
        return self.numbers

    def seconds(self, version: int) -> Floats:
        """The date and time in each row, as that version of a study reads it."""
        seconds: Floats = self.looked_up("clock" if version >= 3 else "instant", np.nan)
        return seconds

    def days(self) -> Floats:
        """The calendar day in each row."""
        days: Floats = self.looked_up("day", np.nan)
        return days

    def as_seconds(self, version: int, may_stand_in: bool = False) -> Floats:
        """`may_stand_in` is for a test that may be looking for a code, such as 9999-12-31."""
        seconds = self.seconds(version)
        self.note(Flaw.NO_DATE, np.isnan(seconds))
        if not may_stand_in:
            self.note(Flaw.STAND_IN_DATE, (seconds < _EARLIEST) | (seconds >= _LATEST))
        if any(texts.is_short_date.any() for texts, _ in self.cells):
            self.note(Flaw.SHORT_DATE, self.looked_up("is_short_date", False))
        return seconds
