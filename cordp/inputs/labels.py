"""Gather a column as text, each distinct value once. No value passes through a float."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cordp.inputs import arrow
from cordp.inputs.cells import MISSING, Notation, Sign, label_text, read_text
from cordp.inputs.faults import Fault
from cordp.inputs.names import quoted
from cordp.inputs.request import Cells, Request
from cordp.inputs.text import guess_decoding
from cordp.inputs.typed import Labels

_Codes = NDArray[np.int32]
_LISTED_VALUES = 10_000  # More stay in Arrow, where each takes a fifth of the memory.
_SPACES = " \t\n\r\v\f\xa0\u2009\u202f\u3000\ufeff\u200b\u200e\u200f"
_TRUTH = {"true": "1", "false": "0"}


class LabelColumn:
    def __init__(self, name: str, request: Request) -> None:
        self.fault: Fault | None = None
        self._name, self._request = name, request
        self._blocks: list[tuple[_Codes, pa.Array]] = []

    def add(self, rows: Sequence[int], cells: Cells) -> None:
        if self._holds_ids() and isinstance(cells, pa.Array) and arrow.is_text(cells):
            self._blocks.append((np.arange(len(cells), dtype=np.int32), arrow.as_text(cells)))
            return
        codes, values = _encode(cells)
        if isinstance(values, list):
            texts = list(map(label_text, values))
            if None in texts:
                unreadable = np.flatnonzero(np.array([text is None for text in texts])[codes])
                first = unreadable[0]
                self.fault = self.fault or Fault(self._name, rows[first], values[codes[first]], 0)
                self.fault.count += len(unreadable)
            values = arrow.from_texts([text or "" for text in texts])
        self._blocks.append((codes, values))

    def finish(self, value_labels: Mapping[str, str]) -> Labels:
        spellings = pa.concat_arrays([arrow.from_texts([]), *(texts for _, texts in self._blocks)])
        if value_labels:
            spellings = arrow.from_texts(
                [value_labels.get(t, t) for t in arrow.to_texts(spellings)]
            )
        recoded, values = arrow.distinct_texts(self._trimmed(spellings))
        parts, start = [np.empty(0, np.int32)], 0
        for codes, texts in self._blocks:
            parts.append(recoded[start : (start := start + len(texts))][codes])
        self._blocks.clear()
        aliases = self._aliases(values) | {v.strip(_SPACES): k for k, v in value_labels.items()}
        if len(values) <= _LISTED_VALUES:
            return Labels(np.concatenate(parts), values.to_pylist(), aliases)
        return _ManyLabels(np.concatenate(parts), _Texts(values), aliases)

    def _holds_ids(self) -> bool:
        """Whether the first block's values hardly repeat, so that encoding one saves nothing."""
        return any(
            2 * len(texts) > len(codes) > _LISTED_VALUES / 10 for codes, texts in self._blocks[:1]
        )

    def _trimmed(self, texts: pa.Array) -> pa.Array:
        if arrow.is_bare_ascii(texts):
            return texts
        try:
            texts.validate(full=True)
        except pa.ArrowInvalid:
            self._request.warn(
                f"column {quoted(self._name)} has text that is not UTF-8, which was read as "
                "cp1252; if that is wrong, pass --encoding"
            )
            texts = arrow.from_texts(list(map(guess_decoding, arrow.to_texts(texts))))
        return pc.utf8_trim(texts, _SPACES)

    def _aliases(self, values: pa.Array) -> dict[str, str]:
        """Truth values, and numbers with a decimal comma, as plain numbers."""
        data = arrow.parts(values)[1].lower()
        if not any(sign in data for sign in (b",", b"true", b"false")):
            return {}
        found = np.flatnonzero(arrow.matches(values, r"(?i:true|false)|[+-]?\d+,\d+"))
        aliases, decimal = {}, self._request.options.decimal
        for text in arrow.to_texts(arrow.take(values, found)):
            if text.casefold() in _TRUTH:
                aliases[text] = _TRUTH[text.casefold()]
            elif decimal == "," or (not decimal and read_text(text, Notation())[1] is Sign.COMMA):
                aliases[text] = text.replace(",", ".")
        return aliases


def _encode(cells: Cells) -> tuple[_Codes, Any]:
    """Each cell's index into some values, which are Arrow text or a list. They may repeat."""
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind == "b" or cells.dtype.itemsize not in (4, 8):
            values, inverse = np.unique(cells, return_inverse=True)
            return inverse.astype(np.int32), list(values)
        cells = arrow.from_numbers(cells)
    if isinstance(cells, list):
        if set(map(type, cells)) != {str}:
            return np.arange(len(cells), dtype=np.int32), cells
        cells = arrow.from_texts(cells)
    if arrow.is_text(cells):
        return arrow.distinct(arrow.as_text(cells))
    if not (pa.types.is_integer(cells.type) or cells.type in (pa.float32(), pa.float64())):
        return _encode(cells.to_pylist())
    codes, numbers = arrow.distinct(cells)
    return codes, _spelled(numbers)


def _spelled(numbers: pa.Array) -> Any:
    """Whole numbers as Arrow text, or else a list."""
    try:
        whole = numbers if pa.types.is_integer(numbers.type) else numbers.cast(pa.int64())
    except pa.ArrowInvalid:
        kind = np.float32 if numbers.type == pa.float32() else float
        return [None if value is None else kind(value) for value in numbers.to_pylist()]
    return arrow.as_text(whole.cast(arrow.TEXT))


class _Texts(Sequence[str]):
    """Arrow's texts, which become Python's only when they are looked at."""

    def __init__(self, array: pa.Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return arrow.to_texts(arrow.take(self.array, np.arange(*index.indices(len(self)))))
        return self.array[index].as_py()


class _ManyLabels(Labels):
    values: _Texts

    def missing(self) -> NDArray[np.bool_]:
        found = ~arrow.end_in_digits(*arrow.parts(self.values.array))  # No stand-in ends in one.
        found[found] = arrow.matches(arrow.take(self.values.array, np.flatnonzero(found)), MISSING)
        return found

    def arrow(self) -> pa.Array:
        return self.values.array
