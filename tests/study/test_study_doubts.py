"""What a site is told of events, follow-up, spells and weights before it takes part."""

import re

import pytest
from study_support import study_of

CURVE = '[[survival]]\ntime = "days"\nevent = "status"\n'
LOGISTIC = '[[regression]]\nfamily = "logistic"\noutcome = "status"\npredictors = ["days"]\n'
POISSON = '[[regression]]\nfamily = "poisson"\noutcome = "status"\npredictors = ["days"]\n'
SPELLS = "start = { range = [0, 100] }\ntransplant = { categories = [0, 1] }"


def site_of(tables, event="range = [0, 1]", top="", more="", **columns):
    declared = f"days = {{ range = [0, 100], weight = 0 }}\nstatus = {{ {event} }}\n{more}"
    return study_of(f"{top}\n[columns]\n{declared}\n{tables}").read(columns)


def warnings(*study, **rest):
    """Those that --check lists, as one text."""
    return "\n".join(site_of(*study, **rest).table_warnings())


@pytest.mark.parametrize(
    ("table", "declared", "event"),
    [
        (CURVE, "categories = [1, 2]", "1"),
        (CURVE, "categories = [0, 1, 2]", "1"),
        (CURVE, "range = [0, 2]", "1"),
        (CURVE, 'categories = ["dead", "alive"]', "alive"),
        (LOGISTIC, "categories = [1, 2]", "2"),
        (LOGISTIC, "categories = [1, 0]", "0"),
        (LOGISTIC, 'categories = ["yes", "no"]', "no"),
    ],
)
def test_an_event_that_is_not_evident_is_named(table, declared, event):
    found = warnings(table, declared, days=[1], status=[1])
    assert re.search(f"the event is 'status' = '{event}'.*event_value, under version = 3", found)


@pytest.mark.parametrize("table", [CURVE, LOGISTIC])
def test_an_evident_or_stated_event_needs_no_warning(table):
    for declared in ("range = [0, 1]", "categories = [0, 1]", "categories = [false, true]"):
        assert not warnings(table, declared, days=[1, 2], status=[0, 1])
    stated = table + "event_value = 2"
    assert not warnings(stated, "categories = [1, 2]", days=[1, 2], status=[1, 2])


@pytest.mark.parametrize("table", [CURVE, LOGISTIC])
def test_cells_that_do_not_fit_the_events_coding_get_a_warning(table):
    cells = {"days": [1, 2, 3], "status": [1, 2, 2]}
    assert "2 value(s) of 'status' are neither 0 nor 1. The event is 1, and 2 of" in warnings(
        table, **cells
    )
    found = warnings(table, "categories = [0, 1]", **cells)
    assert re.search(r"2 row\(s\) are left out.*the event is '1'", found)


def test_negative_and_long_follow_up_each_have_their_own_warning():
    cells = {"days": [-5, -1, 0, 50, 100, 101, 150, 200], "status": [1] * 8}
    negative, long = site_of(CURVE, **cells).warnings
    assert negative.startswith("2 follow-up time(s) in 'days' are negative")
    assert long == "3 follow-up time(s) in 'days' outlast its range, so they are censored at 100"
    assert "negative" not in warnings(CURVE, top='where = "days >= 0"', **cells)


@pytest.mark.parametrize(
    ("top", "key"),
    [("", 'by = "transplant"'), ("", 'predictors = ["transplant"]'), ("", 'predictors = ["start"]'),
     ('group_by = ["transplant"]', "")],
)  # fmt: skip
def test_a_predictor_that_changes_within_people_gets_a_warning(top, key):
    cells = {"id": list("aabbc"), "start": [0, 9, 0, 0, 0], "days": [9, 20, 5, 8, 7]}
    cells |= {"status": [0, 1, 0, 0, 1], "transplant": [0, 1, 0, None, 1]}
    found = warnings(CURVE + key, top=f'person = "id"\n{top}', more=SPELLS, **cells)
    assert re.search("'(transplant|start)' changes within people, for 1 of them.*entry", found)
    assert "changes" not in warnings(CURVE + key, top=top, more=SPELLS, **cells)


def test_spells_that_cannot_count_as_they_stand_get_warnings():
    table = CURVE + 'entry = "start"\nby = "transplant"'
    cells = {"id": list("aabb"), "start": [0, 9, 0, 5], "days": [9, 20, 5, 8]}
    cells |= {"status": [0, 1, 0, 0], "transplant": [0, 1, 0, 1]}

    def found(**changed):
        return warnings(table, top='person = "id"', more=SPELLS, **cells | changed)

    assert not found()
    assert re.match(r"2 row\(s\) end at or before.* 1 of them with", found(days=[9, 9, 5, 3]))
    assert re.match(r"1 spell\(s\) have their 'start' before the end", found(start=[0, 8, 0, 5]))
    assert re.match(r"1 spell\(s\) follow one in which", found(status=[1, 1, 0, 0]))


def test_weights_that_a_site_may_have_fitted_get_a_warning():
    def found(source, w=(1, 2)):
        more = f"w = {{ range = [0, 10]{source} }}\narm = {{ categories = [0, 1] }}"
        table = CURVE + 'by = "arm"\ncase_weights = "w"'
        return warnings(table, more=more, days=[1, 2], status=[0, 1], arm=[0, 1], w=list(w))

    for source in ("", ', from = "w"', ', from = "1 / w if arm else 1 + w"'):
        assert "let one person move everybody" in found(source)
    assert not found(', from = "1 + exp((1 - days / 50) * (1 if arm else -1))"')
    assert not found(', from = "2 if arm else 5"')
    assert "2 case weight(s) in 'w' are outside the range [0, 10]" in found("", w=(-1, 11))


def test_entries_outside_their_own_range_are_not_said_to_be_clamped():
    def site(high):
        more = f"start = {{ range = [0, {high}], weight = 0 }}"
        cells = {"days": [90, 80, 70], "status": [0, 1, 1], "start": [5, 40, 60]}
        return site_of(CURVE + 'entry = "start"', more=more, **cells)

    assert (site(10).total().levels == site(100).total().levels).all()
    (found,) = (warning for warning in site(10).warnings if "'start'" in warning)
    assert found.startswith("2 value(s) of 'start' are outside its range. As entries they are")
    assert "outside" not in " ".join(site(100).warnings)


def test_rows_with_no_exposure_get_a_warning():
    table, more = POISSON + 'exposure = "years"', "years = { range = [0, 5] }"
    found = warnings(table, more=more, days=[1, 2, 3], status=[0, 1, 1], years=[0, -1, 2])
    assert found.startswith("2 row(s) have an exposure of 0 or less in 'years'")


def test_an_exposure_of_zero_is_left_out_though_its_range_starts_above():
    table, more = POISSON + 'exposure = "years"', "years = { range = [0.5, 5] }"
    found = warnings(table, more=more, days=[1] * 4, status=[0, 1, 1, 1], years=[0, 0, 0.1, 0.5])
    assert re.search(r"2 row\(s\) have an exposure of 0 .* 1 of them with an event", found)
    assert "1 row(s) have an exposure below the range of 'years'. It counts as 0.5" in found


@pytest.mark.parametrize(
    ("histories", "is_warned"),
    [
        ([(1, 1)] * 20 + [(0, 0)] * 5, True),
        ([(1, 1)] * 19 + [(0, 0)] * 5, False),
        ([(1, 1)] * 20 + [(0, 1)], False),
        ([(0, 1)] * 20 + [(0, 0)] * 5, False),
    ],
)
def test_a_final_status_that_is_copied_to_each_row_of_a_rate_gets_a_warning(histories, is_warned):
    status = [event for history in histories for event in history]
    ones, people = [1] * len(status), [row // 2 for row in range(len(status))]
    study = {"top": 'person = "id"', "more": "years = { range = [0, 5] }"}
    cells = {"id": people, "days": ones, "years": ones, "status": status}
    found = warnings(POISSON + 'exposure = "years"', **study, **cells)
    assert ("'status' never changes within a person, and 20 people" in found) == is_warned
    assert "never changes" not in warnings(POISSON, **study, **cells)


def test_a_clamped_exposure_gets_a_warning_though_it_is_also_a_curves_time():
    rate = POISSON.replace('["days"]', '["age"]') + 'exposure = "days"'
    cells = {"more": "age = { range = [0, 9] }", "age": [1, 2, 3], "status": [0, 1, 1]}
    found = warnings(CURVE + rate, days=[1, 100, 150], **cells)
    assert "1 row(s) have an exposure beyond the range of 'days'. It counts as 100" in found
    assert not warnings(CURVE + rate, days=[1, 100, 100], **cells)


def test_a_time_that_another_table_clamps_is_not_only_called_censored():
    found = warnings(CURVE + LOGISTIC, days=[1, 150], status=[0, 1])
    assert found.endswith("censored at 100, and count as that in its other statistics")


@pytest.mark.parametrize("table", [CURVE, LOGISTIC])
def test_an_event_that_no_row_has_or_every_row_has_gets_a_warning(table):
    def found(cells):
        event = "range = [0, 1], from = 'code > 1'"
        return warnings(table, event, days=[1] * 20, code=cells * 10)

    assert not found([1, 2])
    assert "no row has the event, which is 'status' = '1'" in found([0, 1])
    assert "every row has the event" in found([2, 3])
