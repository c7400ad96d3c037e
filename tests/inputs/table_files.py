"""Make table files in memory, and look at what was read from them."""

import io
import math
import re
import zipfile

import openpyxl

ROWS = [[34, 52000.5], [51, -1200]]
NAMES = ("age", "income")


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def with_sheet_edited(data, pattern, replacement):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
        for member in old.namelist():
            content = old.read(member)
            if member.endswith("sheet1.xml"):
                content, count = re.subn(pattern, replacement, content)
                assert count == 1
            new.writestr(member, content)
    return stream.getvalue()


def listed(values):
    """Numbers as lists, with None for NaN, so that they compare equal."""
    if values.ndim > 1:
        return list(map(listed, values))
    return [None if math.isnan(value) else value for value in values.tolist()]


def texts(labels):
    return [labels.values[code] for code in labels.codes]
