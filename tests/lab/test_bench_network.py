"""The benchmarks of a standing network, at their small sizes. No test here judges a time."""

import pytest

from cordp.lab.bench import standing, suites
from cordp.lab.network.local import LocalNetwork
from cordp.network import studies
from cordp.network.file import NetworkFile

pytestmark = pytest.mark.slow


def run(name):
    return suites.run(name, False, [])


def test_the_filters_keep_whom_they_say(tmp_path):
    tables = standing.with_one_outlier(50)
    local = LocalNetwork.found(tmp_path, list(tables.sites), max_rows=50, columns=tables.columns)
    network = NetworkFile.parse({**local.keys, "hub": "127.0.0.1:1"})
    for template in standing.FILTERS.values():
        kept = []
        for age in standing.AGES.values():
            keys = {"epsilon": 1, "where": template.format(age), "columns": {"age": {}}}
            kept.append(
                studies.complete(network, keys).read(tables.sites["asked"].columns).kept_rows
            )
        assert kept == [0, 1, 50]


def test_each_filter_is_timed_beside_the_one_that_keeps_nobody():
    rows = run("filters")
    assert [row["keeps"] for row in rows] == ["nobody", "one person", "everybody"] * 2
    for nobody, *others in (rows[:3], rows[3:]):
        for row in others:
            assert row["over_nobody_ms"] == pytest.approx(row["mean_ms"] - nobody["mean_ms"])


@pytest.mark.parametrize(("name", "sites"), [("stages", 2), ("sites", 4)])
def test_every_site_is_counted_and_its_holds_are_within_the_study(name, sites):
    (row,) = run(name)
    assert row["sites_counted"] == sites
    assert 0.25 * row["stages"] < row["holds_s"] < row["wall_s"]


def test_the_ledgers_agree_with_dp_accounting_and_nobody_spends_beyond_one_sites_cap():
    hub, *sites = run("studies")
    assert (hub["party"], len(sites)) == ("hub", 2)
    for row in sites:
        assert row["epsilon"] == pytest.approx(row["dp_accounting"], rel=1e-3)
        assert (row["next_refused"], row["spent_on_next"]) == (True, 0)
