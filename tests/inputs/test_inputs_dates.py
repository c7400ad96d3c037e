"""Dates that a flag or a file's display format describes."""

import datetime
import subprocess
import sys
import zoneinfo

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import cordp
from cordp.inputs.columns import ReadOptions, read_columns

STUDY = """version = {version}
epsilon = 1
where = '{where}'
[columns]
age = {{ range = [0, 100] }}
"""
FROM_MARCH = 'seen >= "2020-03-01" and seen < "2020-03-02"'


@pytest.fixture
def study(tmp_path):
    def load(where=FROM_MARCH, version=2):
        (tmp_path / "study.toml").write_text(STUDY.format(where=where, version=version))
        return cordp.Study.load(tmp_path / "study.toml")

    return load


@pytest.mark.parametrize(
    ("form", "loss"),
    [
        ("%d/%m/%y", "two digits"),
        ("%x", "two digits"),
        ("%d/%m", "no year"),
        ("%m/%Y", "no day"),
        ("%Y", "no month"),
        ("%d/%m/%Y %I:%M", "without %p"),
        ("%d/%m/%Y %H:%M %Z", "name is ignored"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_format_that_cannot_give_back_its_date_gets_a_warning(study, form, loss):
    site = study().read({"age": [50], "seen": ["01/03/55"]}, date_format=form)
    assert any(loss in warning for warning in site.warnings)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%Y%j", "%d %b %Y %I:%M %p", "%G-W%V-%u"])
def test_a_format_that_gives_back_its_date_gets_none(study, form):
    seen = datetime.date(2020, 3, 1).strftime(form)
    site = study().read({"age": [50], "seen": [seen]}, date_format=form)
    assert (site.kept_rows, site.warnings) == (1, [])


def test_minutes_in_place_of_months_are_refused():
    with pytest.raises(cordp.ConfigError, match="the month is %m"):
        ReadOptions(date_format="%d/%M/%Y")


@pytest.mark.parametrize(
    ("form", "cells"),
    [
        ("excel", ["43890", "43891", "43891,75", "43892"]),
        ("excel1904", [42428, 42429, 42429.75, 42430]),
        ("sas", [21974, 21975, 21975.5, 21976]),
        ("spss", [13802399999, 13802400000, 13802400001, 13802486400]),
        ("unix", [1583020799, 1583020800, 1583020801, 10**14]),
    ],
)
def test_serial_dates_are_read_with_a_flag(study, form, cells):
    site = study().read({"age": [50] * 4, "seen": cells}, date_format=form)
    assert site.table.kept.tolist() == [False, True, True, False]


def test_excels_serials_agree_with_openpyxl_around_its_false_leap_day():
    from openpyxl.utils.datetime import from_excel

    from cordp.inputs.dates import read_date

    for serial in (1, 59, 61, 43891.5, 2958465):
        assert read_date(str(serial), "excel") == from_excel(serial)
    assert [read_date(text, "excel") for text in ("0", "60", "2958466", "soon")] == [None] * 4


# Each number stands for 1 March 2020, and the one that follows it for a later day.
DISPLAYED = [
    *(("xport", form, 21975, 1) for form in ("MONYY7", "JULIAN7", "YYQ6", "YYMMN6", "NLDATE20")),
    *(("xport", form, 21975 * 86400, 86400) for form in ("E8601DZ25", "DTMONYY7", "NLDATM30")),
    ("dta", "%tm", 722, 1),
    ("sav", "MOYR8", 13802400000, 86400 * 31),
]


def stored(path, kind, form, values):
    frame = pd.DataFrame({"age": 50.0, "seen": pd.Series(values, dtype=float)})
    getattr(pyreadstat, f"write_{kind}")(frame, path, variable_format={"seen": form})
    return path


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("kind", "form", "value", "step"), DISPLAYED)
def test_a_column_that_is_displayed_as_dates_has_dates(
    study, tmp_path, kind, form, value, step, version
):
    path = stored(tmp_path / "a", kind, form, [value - step, value, value + step, None])
    site = study(version=version).read(path)
    assert site.table.kept.tolist() == [False, True, False, False]


@pytest.mark.parametrize(("kind", "form", "value", "step"), DISPLAYED[::3])
def test_under_version_2_such_a_column_keeps_its_numbers(study, tmp_path, kind, form, value, step):
    path = stored(tmp_path / "a", kind, form, [value, value + 0.5, value + step, 1e30])
    site = study(f"seen - {value} in (0, {step}) or seen > 1e29").read(path)
    assert site.table.kept.tolist() == [True, False, True, True]
    assert read_columns(path, numbers=["seen"]).numbers["seen"][0] == value


@pytest.mark.parametrize(
    ("form", "value", "day"),
    [("%tq", 241, "2020-04-01"), ("%th", -1, "1959-07-01"), ("%tw", 3171, "2020-12-23")],
)
def test_statas_periods_stand_for_their_first_day(tmp_path, form, value, day):
    path = stored(tmp_path / "a", "dta", form, [value])
    assert read_columns(path, labels=["seen"]).labels["seen"].values == [day]


WITHOUT_ZONES = """
import sys, zoneinfo
zoneinfo.reset_tzpath([])
class Absent:
    def find_spec(name, *_):
        if name in ("tzdata", "pytz", "pandas"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import cordp
for path in sys.argv[2:]:
    site = cordp.Study.load(sys.argv[1]).read(path)
    print(site.kept_rows, any("tzdata" in warning for warning in site.warnings))
"""


@pytest.mark.slow
def test_times_in_a_zone_are_read_on_a_machine_with_no_zones(study, tmp_path):
    study()
    noon = datetime.datetime(2020, 3, 1, 12, tzinfo=zoneinfo.ZoneInfo("UTC"))
    paths = []
    for unit, zone in (("us", "UTC"), ("ns", "Etc/UTC"), ("ms", "Europe/Berlin")):
        table = pa.table({"age": [50], "seen": pa.array([noon], pa.timestamp(unit, zone))})
        pyarrow.parquet.write_table(table, path := tmp_path / f"{unit}.parquet")
        paths.append(path)
    command = [sys.executable, "-c", WITHOUT_ZONES, tmp_path / "study.toml", *paths]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.stdout.splitlines() == ["1 False", "1 False", "1 True"], done.stderr


def test_a_row_with_the_date_that_a_label_spells_does_not_take_that_label_away(tmp_path):
    text = 'version = 2\nepsilon = 1\n[columns]\nseen = { categories = ["2020-03-01"] }\n'
    (tmp_path / "study.toml").write_text(text)
    study, path = cordp.Study.load(tmp_path / "study.toml"), tmp_path / "a.dta"
    options = {
        "variable_format": {"seen": "%tm"},
        "variable_value_labels": {"seen": {9999: "2020-03-01"}},
    }
    for more in ([], [722]):
        pyreadstat.write_dta(pd.DataFrame({"seen": [9999.0] * 5 + more}), path, **options)
        assert study.read(path).table.levels["seen"][:5].tolist() == [0] * 5
