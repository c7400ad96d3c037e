"""Sites that miss rounds, or are killed, end with the same weights as the others."""

import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from torch_support import Trainer, in_threads, row_plan, running, site_of, step, weights

# isort: split
import torch

from cordp import SessionError, StateError
from cordp.torch.checkpoint import Checkpoint, Checkpoints
from cordp.torch.learner import Learner
from cordp_client.connection import Connection
from cordp_client.state import ClientState
from support import ROOT, expire_after, runner_of

pytestmark = pytest.mark.slow

SAMPLE = ROOT / "tests/formats/training-1.pt"


def pair_plan():
    return row_plan(clients=2, min_responders=1, max_colluders=0, rounds=6)


def rounds_spent(directory):
    state = ClientState(directory, read_only=True)
    state.close()
    return [record.rounds_spent for record in state.sessions.values()]


def leave_after_two_rounds(server, steady, state, **options):
    """Site b takes two rounds with `steady`, which then takes three alone."""
    leaver = Trainer()
    with site_of(server, "b", state=state) as site:
        leaver.join(site, **options)
        in_threads(partial(steady.run, 2), partial(leaver.run, 2))
        next(iter(leaver.loader))
    steady.run(3)


def test_a_site_catches_up_on_the_rounds_that_it_missed(tmp_path):
    with running(pair_plan()) as server, site_of(server) as first:
        leave_after_two_rounds(server, steady := Trainer().join(first), tmp_path)
        with site_of(server, "b", state=tmp_path) as second:
            back = Trainer(seed=1).join(second)  # the checkpoint has the weights
            assert second.round == 2
            back.run(3)
            in_threads(steady.run, back.run)
    assert back.equals(steady)
    assert rounds_spent(tmp_path) == [3]
    (saved,) = tmp_path.glob("training-*.pt")
    final = torch.load(saved, weights_only=True)["module"]
    torch.testing.assert_close(final, steady.model.state_dict(), atol=0, rtol=0)


def test_a_scheduler_that_was_not_given_resumes_from_the_start(tmp_path, caplog):
    with running(pair_plan()) as server, site_of(server) as first:
        steady = Trainer().join(first, scheduler=None)
        leave_after_two_rounds(server, steady, tmp_path, scheduler=None)
        assert "no checkpoints are kept" in caplog.text
        with site_of(server, "b", state=tmp_path) as second:
            back = Trainer().join(second, scheduler=None)
            assert second.round == 0
            in_threads(steady.run, back.run)
    assert back.equals(steady)


def test_an_expired_result_names_the_flag_and_the_way_back(tmp_path):
    ours, theirs = tmp_path / "b", tmp_path / "a"
    with running(pair_plan(), keep_results=2) as server, site_of(server, state=theirs) as first:
        leave_after_two_rounds(server, steady := Trainer().join(first), ours)
        (lent,) = theirs.glob("*.pt")
        with site_of(server, "b", state=ours) as second:  # noqa: SIM117
            with pytest.raises(SessionError, match=f"round 3, .*{lent.name}.* --keep-results"):
                Trainer().join(second).run()
        shutil.copy(lent, ours)
        with site_of(server, "b", state=ours) as second:
            in_threads(steady.run, (back := Trainer().join(second)).run)
    assert back.equals(steady)


def test_a_gradient_that_comes_too_late_goes_into_no_other_round(tmp_path):
    with running(pair_plan(), deadline=3) as server, site_of(server) as first:
        with site_of(server, "b", state=tmp_path) as second:
            steady, slow = Trainer().join(first), Trainer().join(second)
            batch = next(iter(slow.loader))
            steady.run(1)
            step(slow.model, slow.optimizer, batch)
            slow.scheduler.step()
        assert slow.equals(steady)
    assert rounds_spent(tmp_path) == [0]


def test_a_round_with_no_result_is_skipped(monkeypatch):
    send = Connection.upload

    async def lose_round_two(connection, credentials, upload, *rest, **options):
        if upload.round == 2:
            await expire_after(server, uploads=0, number=2)
        return await send(connection, credentials, upload, *rest, **options)

    monkeypatch.setattr(Connection, "upload", lose_round_two)
    with running(row_plan(rounds=4)) as server, site_of(server) as first:
        steady, history = Trainer().join(first), []
        for _ in range(3):
            steady.run(1)
            history.append(weights(steady.model))
        with site_of(server, "late") as second:
            (late := Trainer().join(second)).run(3)
    assert [torch.equal(history[1], other) for other in history] == [True, True, False]
    assert late.equals(steady)


def test_a_killed_site_resumes_from_its_checkpoint_and_state(tmp_path):
    """It dies with round 4 spent but not sent, and with a checkpoint of round 2."""
    plan = row_plan(clients=2, min_responders=2, max_colluders=0, rounds=6)
    actor = [sys.executable, Path(__file__).with_name("torch_actor.py")]
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    with running(plan, grace=200, deadline=200) as server, site_of(server) as first:
        steady, back = Trainer().join(first), Trainer()

        def die_and_return():
            command, environment = [*actor, server.address, tmp_path, "4"], {"PYTHONPATH": paths}
            died = subprocess.run(command, env=os.environ | environment, timeout=200, check=False)
            assert died.returncode == -signal.SIGKILL
            with site_of(server, "b", state=tmp_path) as second:
                back.join(second)
                assert second.round == 2
                back.run()

        in_threads(die_and_return, steady.run)
        results = runner_of(server).session.results
        assert [each.result.responders for each in results.values()] == [2] * 6
    assert back.equals(steady)
    assert rounds_spent(tmp_path) == [6]


def test_the_sample_of_format_1_opens_whole():
    saved, trainer = Checkpoint.load(SAMPLE), Trainer(seed=1)
    learner = Learner(trainer.model, trainer.optimizer, trainer.scheduler)
    Checkpoints(SAMPLE.parent, 1, learner).restore(saved)
    assert (saved.round, saved.start["optimizer"], trainer.scheduler.last_epoch) == (3, "Adam", 3)
    assert [state["step"] for state in trainer.optimizer.state.values()] == [3] * 4
    assert trainer.model[2].bias.tolist() == pytest.approx([0.0943, -0.122], abs=1e-4)


class RunsCode:
    def __reduce__(self):
        return print, ("ran",)


def flip_a_weight(path):
    data = path.read_bytes()
    values = torch.load(path)["module"]["0.weight"].numpy().tobytes()
    path.write_bytes(data.replace(values, values[::-1]))


def edited(**changes):
    return lambda path: torch.save(torch.load(path) | changes, path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "is damaged"),
        (flip_a_weight, "is damaged"),
        (lambda path: torch.save(torch.ones(1), path), "is damaged"),
        (edited(format=3), "has format 3, .* upgrade"),
        (edited(module=RunsCode()), "more than tensors and plain values"),
        (edited(session="00"), "another session's"),
        (edited(round=99), "round 99, which has not closed"),
        (edited(module={}), "does not fit this module"),
    ],
)
def test_a_bad_checkpoint_is_named_and_runs_no_code(spoil, cause, tmp_path, capsys):
    with running(row_plan()) as server:
        with site_of(server, state=tmp_path) as site:
            Trainer().join(site).run(2)
        spoil(next(tmp_path.glob("*.pt")))
        with site_of(server, state=tmp_path) as site, pytest.raises(StateError, match=cause):
            Trainer().join(site)
    assert "ran" not in capsys.readouterr().out
