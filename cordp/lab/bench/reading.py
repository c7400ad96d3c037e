"""`cordp client --check` beside `pandas.read_csv`, each as a whole process."""

import importlib.util
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cordp.lab.bench.measure import Row, command_cost, with_bytecode

_CHUNK_ROWS = 100_000
_WARDS = ["cardiology", "oncology", "general surgery", "maternity", "geriatrics"]
_RANGE = "{ range = [0, 200], std = true }"
_Maker = Callable[[np.random.Generator, int], dict[str, Any]]


def reading(full: bool) -> list[Row]:
    """The last column is the time over that of the same table with the fewest rows."""
    sizes, repeats = ((10**6, 10**7), 5) if full else ((10**5,), 1)
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for table, (make, study) in _TABLES.items():
            laps = [_compare(Path(directory), make, study, size, repeats) for size in sizes]
            rows += [
                {"table": table, **lap, "growth": lap["seconds"] / laps[0]["seconds"]}
                for lap in laps
            ]
    return rows


def _numbers(rng: np.random.Generator, rows: int) -> dict[str, Any]:
    return {f"x{index}": rng.normal(100, 20, rows).round(2) for index in range(10)}


def _patients(rng: np.random.Generator, rows: int) -> dict[str, Any]:
    """Ids that are nearly all distinct, two categories, and numbers of which 5% are missing."""
    columns = {
        "patient": np.char.add("P", rng.integers(10**9, size=rows).astype(str)),
        "sex": rng.choice(["F", "M"], rows),
        "ward": rng.choice(_WARDS, rows),
    }
    for name, values in list(_numbers(rng, rows).items())[:7]:
        columns[name] = np.ma.array(values, mask=rng.random(rows) < 0.05)
    return columns


def _study(numbers: int, top: str = "", others: str = "") -> str:
    columns = "".join(f"x{index} = {_RANGE}\n" for index in range(numbers))
    return f"epsilon = 1.0\ndelta = 1e-6\n{top}\n[columns]\n{columns}{others}"


_TABLES: dict[str, tuple[_Maker, str]] = {
    "numbers": (_numbers, _study(10)),
    "patients": (
        _patients,
        _study(
            7,
            'person = "patient"\ngroup_by = ["sex"]',
            f"sex = {{ categories = ['F', 'M'] }}\nward = {{ categories = {_WARDS} }}",
        ),
    ),
}


def _compare(directory: Path, make: _Maker, study: str, rows: int, repeats: int) -> Row:
    """The two take turns, so that a slow spell does not skew their ratios."""
    table, study_file = directory / "table.csv", directory / "study.toml"
    _write(table, make, rows)
    study_file.write_text(study)
    commands = [["-m", "cordp", "client", "--check", f"--study={study_file}", f"--input={table}"]]
    if importlib.util.find_spec("pandas"):
        commands.append(["-c", "import pandas, sys; pandas.read_csv(sys.argv[1])", str(table)])
    settings = with_bytecode(directory / "bytecode")
    laps = [[command_cost(it, settings) for it in commands] for _ in range(1 + repeats)]
    ours, *peers = np.median(laps[1:], axis=0).tolist()
    row: Row = {"rows": rows, "seconds": ours[0], "peak_mb": ours[2]}
    for theirs in peers:
        row |= {"pandas_seconds": theirs[0], "pandas_peak_mb": theirs[2]}
        for name, mine, other in zip(("time", "cpu", "memory"), ours, theirs, strict=True):
            row[f"{name}_ratio"] = mine / other
    return row


def _write(path: Path, make: _Maker, rows: int) -> None:
    import pyarrow as pa
    import pyarrow.csv

    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, _CHUNK_ROWS):
            options = pyarrow.csv.WriteOptions(include_header=not start, quoting_style="none")
            chunk = pa.table(make(rng, min(_CHUNK_ROWS, rows - start)))
            pyarrow.csv.write_csv(chunk, file, options)
