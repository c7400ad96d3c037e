"""Count the cells that cannot be read, and describe them all in one message."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from cordp.inputs.cells import Notation, Unsaved, is_number, read_text, read_value
from cordp.inputs.names import quoted
from cordp_common.errors import InputError

_LISTED_COLUMNS = 50
_ACCOUNTING = re.compile(r"\(\d[\d.,' ]*\)|\d[\d.,' ]*-")
_CORRECT = "correct or empty such cells, or leave their column out"


@dataclass
class Fault:
    """One column's unreadable cells: how many, and the first."""

    column: str | int
    row: int = field(repr=False)
    cell: object = field(repr=False)
    count: int = field(repr=False)


def place(row: int, column: str | int) -> str:
    """A column without a name goes by its number."""
    return f"row {row}, column {quoted(column) if isinstance(column, str) else column}"


def refusal(faults: Sequence[Fault], notation: Notation) -> InputError:
    total = sum(fault.count for fault in faults)
    items = [
        f"{place(fault.row, fault.column)}: {_complaint(fault.cell, notation)}"
        + (f" ({fault.count:,} in this column)" if total > 1 else "")
        for fault in faults[:_LISTED_COLUMNS]
    ]
    if len(faults) > _LISTED_COLUMNS:
        items.append(f"and {len(faults) - _LISTED_COLUMNS:,} more columns")
    lead = f"{total:,} cells cannot be read, first at " if total > 1 else ""
    unsaved = any(isinstance(fault.cell, Unsaved) for fault in faults)
    fix = "open the workbook in a spreadsheet and save it" if unsaved else _CORRECT
    return InputError(f"{lead}{'; '.join(items)}; {fix}")


def _complaint(cell: object, notation: Notation) -> str:
    """Why the cell is unreadable. A number is never quoted."""
    value, _ = read_text(cell, notation) if isinstance(cell, str) else read_value(cell)
    if abs(value) == float("inf"):
        return "the value is infinite"
    if is_number(cell):
        return f"the number does not fit --decimal {notation.decimal}"
    if isinstance(cell, str) and _ACCOUNTING.fullmatch(cell.strip()):
        return "brackets or a last dash may or may not mean minus, so write the sign in front"
    if isinstance(cell, str) or not hasattr(cell, "__len__"):
        return f"{quoted(str(cell))} is not a number"
    return "a list or object is not a number or a label"
