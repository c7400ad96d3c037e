"""The figures of a study that has lost a site, a stage or a trustee."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest
from client_support import Board
from loss_support import SITES, play, pooled_table, study_for, tables, truth
from test_study_models import pooled

import cordp
from cordp import kinds
from cordp.cli.rounds import report_round
from cordp.study.coefficients import FEW_STAGES
from support import eventually, expire_round, runner_of

OTHERS = SITES[:2]
FITTED = ("coefficient", "hazard_ratio")


def reported(study, plan, results):
    """The latest result, and the kind that reports it."""
    return results[-1], kinds.after(kinds.choose(plan, study=study), results[:-1])


def answer(study, plan, results):
    latest, kind = reported(study, plan, results)
    return kind.answer(latest)


def errors(study, result, sites=None):
    """How many standard errors of noise each figure lies from that of the pooled rows."""
    pairs = zip(result.statistics, truth(study, sites or result.sites), strict=True)
    return {
        (ours["statistic"], ours["level"]): (ours["value"] - true["value"]) / ours["standard_error"]
        for ours, true in pairs
        if ours["value"] is not None and true["value"] is not None and ours["standard_error"]
    }


@pytest.mark.slow
@pytest.mark.parametrize("trustees", [None, 3])
@pytest.mark.parametrize("version", [2, 3])
def test_a_site_lost_at_each_stage_in_turn_leaves_the_figures_of_the_named_sites(version, trustees):
    study, named, found = study_for(version, "logistic"), [], []
    for stage in range(1, study.stages + 1):
        result = answer(study, *play(study, trustees, {"west": stage}, seed=stage))
        named.append(result.sites)
        found += errors(study, result).values()
        outside = pooled("logistic", pooled_table(result.sites), "age + dose + sex").value
        for record in result.statistics:
            assert record["value"] is not None or record["reason"]
            if record["statistic"] == "coefficient" and record["value"] is not None:
                true = outside[record["level"]]
                assert record["population_low"] < true < record["population_high"]
        other = errors(study, result, SITES if result.sites == OTHERS else OTHERS)
        assert abs(other["count", None]) > 10
    assert (named[:3], named[-3:]) == ([OTHERS] * 3, [SITES] * 3)
    # Over 60 figures, of which 95% should be covered: each limit fails once in 1,000 seeds.
    assert len(found) >= 60
    assert np.mean(np.abs(found) < 1.96) > 0.84
    assert np.abs(found).max() < 4.4


@pytest.mark.slow
@pytest.mark.parametrize("family", ["linear", "poisson", "hazards"])
@pytest.mark.parametrize(("stage", "sites"), [(4, OTHERS), (8, SITES)])
def test_so_does_every_other_model(family, stage, sites):
    study = study_for(3, family, epsilon=2.0)
    result = answer(study, *play(study, 3, {"west": stage}))
    found = errors(study, result)
    assert result.sites == sites
    assert sum(statistic in FITTED for statistic, _ in found) >= 3
    assert np.abs(list(found.values())).max() < 4.4


def test_the_stages_after_a_loss_are_used_if_they_give_smaller_errors():
    study = study_for(3, "logistic", epsilon=1.0)
    plan, results = play(study, 3, {"east": 5})
    basis, before = study.basis(results[-1], plan, results[:-1]), answer(study, plan, results[:4])
    assert (basis.used, basis.sites, basis.lost) == ([*range(5, 11)], SITES[1:], {"east": 5})
    assert before.sites == SITES
    for ours, other in zip(basis.statistics, before.statistics, strict=True):
        if ours["statistic"] == "coefficient":
            assert ours["standard_error"] < other["standard_error"]


def test_two_losses_leave_three_runs_to_choose_from():
    study = study_for(3, "logistic")
    result = answer(study, *play(study, 3, {"east": 3, "west": 9}))
    assert result.sites == SITES[1:]
    assert np.abs(list(errors(study, result).values())).max() < 4.4


@pytest.mark.parametrize("skipped", [[1], [2], [3, 4], [7], [10], [2, 4, 6, 8]])
def test_a_stage_without_a_result_is_skipped(skipped):
    study = study_for(3, "logistic")
    plan, results = play(study, 3, skipped=skipped)
    result = answer(study, plan, results)
    found = errors(study, result)
    assert sum(statistic == "coefficient" for statistic, _ in found) == 4
    assert np.abs(list(found.values())).max() < 4.4
    assert study.statistics(results[-1], plan, results[:-1]) == result.statistics


def test_each_stage_counts_by_its_own_noise():
    study = study_for(3, "logistic")
    whole, fewer = (answer(study, *play(study, 3, skipped=each)) for each in ([], [4]))
    (before,), (after,) = (
        [r["standard_error"] for r in each.statistics if r["statistic"] == "count"][:1]
        for each in (whole, fewer)
    )
    assert (before / after) ** 2 == pytest.approx((3 + 6 * 1.61 / 2.15) / 10, rel=0.01)


def test_too_few_stages_leave_the_plain_figures_and_a_reason():
    study = study_for(2, "logistic")
    result = answer(study, *play(study, 3, skipped=range(3, 11)))
    reasons = {r["reason"] for r in result.statistics if r["statistic"] == "coefficient"}
    assert reasons == {FEW_STAGES}
    assert abs(errors(study, result)["mean", None]) < 4.4


def test_results_that_name_no_sites_have_to_be_complete_and_are_told_apart_by_their_number():
    study = study_for(2, "logistic")
    plan, named = play(study, 3, {"west": 8})
    *earlier, last = (replace(result, sites=()) for result in named)
    assert study.statistics(last, plan, earlier) == answer(study, plan, named).statistics
    with pytest.raises(cordp.SessionError, match="all its 10 stages, not of 9"):
        study.statistics(last, plan, earlier[1:])


@pytest.mark.parametrize(
    ("stage", "sites", "sentences"),
    [
        (
            3,
            OTHERS,
            [
                "The figures are for the sites east and north, from stages 3, 4, 5, 7, 8, 9 and",
                "The study lost the site west in stage 3; its rows are in none of the figures.",
                "only beta and gamma took part in stages 7 to 10.",
            ],
        ),
        (
            10,
            SITES,
            [
                "The figures are for the sites east, north and west, from stages 1, 2, 3, 4, 5, 7",
                "The study lost the site west in stage 10; its rows are in all of the figures.",
                "There was no result in stage 6.",
            ],
        ),
    ],
)
def test_every_output_says_whose_figures_they_are(tmp_path, capsys, stage, sites, sentences):
    study = study_for(3, "logistic")
    latest, kind = reported(study, *play(study, 3, {"west": stage}, skipped=[6]))
    report_round(replace(latest, counted=False), kind, tmp_path, as_json=True)
    line = json.loads(capsys.readouterr().out)
    assert (line["round"], line["sites"], line["lost_sites"]) == (10, list(sites), {"west": stage})
    report_round(latest, kind)
    terminal, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    methods = page[page.index("<blockquote>") : page.index("</blockquote>")]
    for sentence in sentences:
        assert sentence in terminal
        assert sentence in methods
    assert f"Records from {len(sites)} sites" in methods
    assert f"<dd>{len(sites)} of 3</dd>" in page
    assert ("own rows were not counted" in page) == (sites == OTHERS)


def test_a_site_that_is_missing_after_a_stage_without_a_result_may_have_left_in_that_one():
    study = study_for(3, "logistic")
    plan, results = play(study, 3, {"west": 3}, skipped=[3])
    first, *_ = study.basis(results[-1], plan, results[:-1]).losses_in_words(str)
    assert first.startswith("The study lost the site west by stage 4;")


def test_an_id_stays_text():
    study = study_for(3, "logistic")
    plan, results = play(study, 3, {"west": 10})
    odd = {"west": "<b>\x1b[2J"}
    results = [replace(r, sites=tuple(odd.get(name, name) for name in r.sites)) for r in results]
    latest, kind = reported(study, plan, results)
    report = kind.report(latest)
    assert b"&lt;b&gt;" in report.files()["report.html"]
    assert b"<b>" not in report.files()["report.html"]
    assert "<b>\\x1b[2J" in "".join(part for part in report.shown("") if isinstance(part, str))


@pytest.mark.slow
@pytest.mark.usefixtures("no_linger")
async def test_the_server_and_the_sites_name_the_same_sites_over_grpc(tmp_path):
    """West leaves late, so the figures are for all three, and the last stage has only two."""
    study, board = study_for(3, "logistic"), Board(tmp_path)
    plan = study.plan(clients=3, min_responders=3, trustees=3)
    async with board.session(plan, study=study, stage_deadline=1000) as server:
        session, own = runner_of(server).session, {"study": study}
        staying = asyncio.gather(
            *(board.contribute(server.address, name, tables()[name], **own) for name in OTHERS)
        )
        for _ in range(8):
            last = await board.submit(
                server.address, "west", tables()["west"], state=tmp_path / "west", **own
            )
            await eventually(lambda last=last: session.closed == last)
        await eventually(lambda: session.opened == 9 and session.round.responders == 2)
        expire_round(server)
        told = await staying
        (served,) = [result async for result in server.rounds()]
    assert (served.round, served.responders, served.sites) == (10, 2, SITES)
    assert all((each.sites, each.statistics) == (SITES, served.statistics) for each in told)
    assert np.abs(list(errors(study, served).values())).max() < 7  # this noise has no seed
