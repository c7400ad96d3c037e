"""A person's odd, long or unreadable texts. client/js/test/records.test.js has a device's."""

import csv

import numpy as np
import pytest
from study_support import study_of

import cordp
from cordp import kinds
from cordp.inputs.request import AS_SAVED

COLUMNS = 'columns.os = { categories = ["mac"] }\ncolumns.ms = { range = [0, 10] }\n'
STUDY = study_of(f'adjacency = "replace"\n{COLUMNS}')
KIND = kinds.choose(STUDY.plan(clients=10), study=STUDY)


def same(one, other):
    np.testing.assert_array_equal(KIND.offer(one).draw(), KIND.offer(other).draw())


def test_only_the_first_thousand_code_points_of_a_key_or_a_text_are_read():
    same({"os": f"{'mac':>1000}x", "ms": f"{'7':>1000}x"}, {"os": "mac", "ms": 7})
    same({"os": f"{'mac':>999}x", "ms": f"{'7':>999}x"}, {"os": "bsd"})
    same({f"{'os':>1000}x": "mac"}, {"os": "mac"})
    same({"os": "\U0001d426ac".rjust(1000) + "x"}, {"os": "mac"})


def test_an_expression_reads_no_more_of_a_text():
    study = study_of('adjacency = "replace"\ncolumns.a = { categories = ["mac"], from = "os" }')
    assert study.read({"os": f"{'mac':>1000}x"}).columns[0].valid == 1


def test_a_stand_in_for_no_value_may_have_any_blanks_around_it():
    for blank in "\u2003\u2028\x85\x1f\ufeff\u200b":
        for os in (blank, f"{blank} NA{blank}"):
            same({"os": os}, {})
    same({"os": "N\u200bA"}, {"os": "bsd"})


@pytest.mark.parametrize("cell", ["slow", "inf", '"1,500"'])
def test_no_cell_keeps_a_persons_file_from_being_uploaded(tmp_path, cell):
    """`cordp client` reads it so in each period, and the server sees whose upload is absent."""
    source = kinds.Source(tmp_path / "own.csv", AS_SAVED)
    source.path.write_text(f"os,ms\nmac,2.5\nmac,{cell}\n")
    offer = KIND.read(source)
    assert any("'ms'" in warning for warning in offer.warnings)
    expected = KIND.offer([{"os": "mac", "ms": 2.5}, {"os": "mac"}])
    np.testing.assert_array_equal(offer.draw(), expected.draw())


@pytest.mark.parametrize(
    "lines",
    [
        "os,ms\naverage,2",
        "os,ms\nmac,1\nother:,3",
        "os,ms\nbsd,ms\nmac,2",
        "ms,os\ntotal,mac\n2,mac",
    ],
)
def test_nor_does_one_that_looks_like_units_or_a_footer(tmp_path, lines):
    source = kinds.Source(tmp_path / "own.csv", AS_SAVED)
    source.path.write_text(lines)
    expected = KIND.offer(list(csv.DictReader(lines.splitlines())))
    for offer in KIND.read(source), KIND.offer(source.path):
        assert any("counts as a record" in warning for warning in offer.warnings)
        np.testing.assert_array_equal(offer.draw(), expected.draw())
    with pytest.raises(cordp.InputError, match="--skip-"):
        STUDY.read(source.path)


def test_a_sites_total_is_never_taken_for_a_person(tmp_path):
    (path := tmp_path / "site.csv").write_text("os,ms\nmac,2\ntotal,2\n")
    with pytest.raises(cordp.InputError, match="looks like a summary"):
        study_of(COLUMNS).read(path, lenient=True)


def test_a_sites_file_of_many_people_is_still_refused_for_such_a_cell(tmp_path):
    study, source = study_of(COLUMNS), kinds.Source(tmp_path / "site.csv", AS_SAVED)
    source.path.write_text("os,ms\nmac,2.5\nmac,slow\n")
    with pytest.raises(cordp.InputError, match="'slow' is not a number"):
        kinds.choose(study.plan(clients=10), study=study).read(source)
