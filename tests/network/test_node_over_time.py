"""What a node keeps, and what it does again, as its studies add up."""

import gc
import sqlite3
from collections import Counter
from contextlib import closing

import pytest
from network_support import MEANS, MODEL, lines, network_file, request
from node_support import real_world

from cordp.network import verdicts
from cordp_client.policy import Limits
from cordp_client.state import ClientState, SessionRecord
from cordp_common.errors import StateError
from cordp_common.transport.messages import Terms, Upload

ASKED = request(network_file())
LOSS = verdicts.price(ASKED.plan()).loss
AMPLE = Limits(max_epsilon=1000, allow_adjacency="row")
PAST = 10


def spend(ledger, number):
    terms = Terms(session_id=number.to_bytes(16), plan=ASKED.plan(), study=ASKED.study.canonical)
    ledger.begin(terms, "north", AMPLE)
    ledger.spend(terms.session_id, Upload(round=1, session_digest=b"", payload=b""), AMPLE)


def with_past(directory):
    with closing(ClientState(directory)) as ledger:
        for number in range(PAST):
            spend(ledger, number)
    return directory


async def answer(world, study):
    await world.call("run", study, again=True)
    await world.settled()


@pytest.mark.slow
async def test_every_past_study_counts_and_no_stage_parses_it_again(tmp_path, monkeypatch):
    parsed, make = Counter(), SessionRecord.__init__

    def counting(record, **fields):
        make(record, **fields)
        parsed[int(record.session_id, 16)] += 1

    with_past(tmp_path / "north")
    async with real_world(tmp_path, sites=lines("north")) as world:
        monkeypatch.setattr(SessionRecord, "__init__", counting)
        await answer(world, MODEL)
        assert world.nodes["north"].spending.loss == pytest.approx((PAST + 1) * LOSS)
    # The ledger is opened before the study, for it, and after it.
    assert [parsed[number] for number in range(PAST)] == [3] * PAST


@pytest.mark.slow
async def test_a_node_keeps_no_object_of_a_study_that_is_over(tmp_path):
    def kept():
        gc.collect()
        kinds = (type(each) for each in gc.get_objects())
        return Counter(it for it in kinds if str(it.__module__).startswith("cordp_client"))

    async with real_world(tmp_path, sites=lines("north")) as world:
        await answer(world, MEANS)
        before = kept()
        for _ in range(2):
            await answer(world, MEANS)
        assert before
        assert not kept() - before


def test_a_record_that_was_parsed_is_still_checked_for_damage(tmp_path):
    with closing(ClientState(with_past(tmp_path))) as ledger:
        with closing(sqlite3.connect(tmp_path / "client.sqlite")) as db, db:
            db.execute("UPDATE records SET checksum = checksum + 1 WHERE kind = 'session'")
        with pytest.raises(StateError, match="fails its checksum"):
            spend(ledger, PAST)
