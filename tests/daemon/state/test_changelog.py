import base64
from pathlib import Path

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.daemon.input.dead_letters import Origin
from streamrul.daemon.kafka.messages import Message, Messages
from streamrul.daemon.state import changelog
from streamrul.daemon.state.changelog import CorruptRecord, Entry, SavedAsset, Tickets
from streamrul.daemon.state.restore import Stored
from streamrul.errors import InputError
from tests.brokers import create_topics, produce
from tests.daemon.harness import wearing

FORMAT_1 = orjson.loads((Path(__file__).parents[2] / "fixtures/format-1/state-records.json").read_bytes())
numbers = st.lists(st.integers(0, 2**62), max_size=20).map(lambda items: np.array(items, np.int64))


def stored_of(records):
    stored = Stored()
    messages = Messages([Message(offset, *record) for offset, record in enumerate(records)])
    stored.add(messages, len(messages))
    return stored


def entry_of(step, oldest, tickets=(), assets=()):
    tickets, assets = np.array(tickets, np.int64), np.array(assets, np.int64)
    used = Tickets(tickets % 3, tickets)
    return Entry(
        step, oldest, 1.5, True, ["a", "b", "c"], [1, 2, 3], [4, 5, 6], used, used, assets, assets[::-1]
    )


@given(numbers, numbers, st.integers(1, 2**62))
def test_an_entry_comes_back_as_it_was(tickets, assets, step):
    entry = entry_of(step, 1, tickets, assets)
    np.testing.assert_equal(vars(changelog.decode_entry(changelog.encode_entry(7, entry))), vars(entry))


@given(st.integers(0, 10**6), st.integers(1, 255))
def test_any_changed_byte_is_noticed(at, change):
    record = bytearray(changelog.encode_entry(7, entry_of(3, 1, [5, 6], [1])))
    at = [place for place in range(len(record)) if place not in (4, 5)][at % (len(record) - 2)]
    record[at] ^= change
    with pytest.raises(CorruptRecord):
        changelog.token_of(b"step/3", bytes(record))


@given(st.sampled_from([b"owner", b"published", b"asset/a", b"step/1"]), st.binary(max_size=60))
def test_no_bytes_pass_for_state(key, noise):
    try:
        stored = stored_of([(key, b"SRUS\x01\x00" + noise), (key + b"0", noise)])
    except InputError:
        return
    assert (stored.records, stored.journal(), len(stored.corrupt)) == ({}, [], 2)


@given(st.none() | st.binary(), st.none() | st.binary(), st.integers(0, 2**62))
def test_an_origin_comes_back_as_it_was(key, value, offset):
    origin = Origin.of("topic", 3, Message(offset, key, value))
    assert Origin.decode(origin.encode()) == origin


def test_a_stale_owners_records_are_passed_over():
    def asset(token, step):
        return b"asset/a", changelog.encode_asset(token, SavedAsset(0, step, 0, 0.0, b""))

    def step(token, number):
        return changelog.entry_key(number), changelog.encode_entry(token, entry_of(number, 1))

    owner = b"owner", changelog.encode_owner(2)
    stored = stored_of([step(1, 1), asset(1, 1), owner, step(2, 2), step(1, 3), asset(1, 3)])
    assert [entry.step for entry in stored.journal()] == [1, 2]
    assert (changelog.decode_asset(stored.records[b"asset/a"]).step, stored.stale) == (1, True)

    compacted_meanwhile = stored_of([owner, asset(2, 1), asset(3, 2)])
    assert changelog.decode_asset(compacted_meanwhile.records[b"asset/a"]).step == 2


def test_a_group_stored_in_format_1_carries_on(local_site):
    """From a daemon without transactions, cut off with a step unpublished and a lab result waiting."""
    site = local_site
    site.table["topics"] = list(FORMAT_1["inputs"])
    site.kafka["merge_wait"] = 3600
    topics = {"state": site.topics.states["pumps"], "owners": site.topics.owners}
    create_topics(site.bootstrap, dict.fromkeys(FORMAT_1["inputs"], 2))
    for part, count in (("state", 2), ("owners", 1)):
        create_topics(site.bootstrap, {topics[part]: count}, {"cleanup.policy": "compact"})
        produce(
            site.bootstrap,
            topics[part],
            [(key.encode(), base64.b64decode(value)) for key, value in FORMAT_1[part]],
            0,
        )
    for topic, messages in FORMAT_1["inputs"].items():
        produce(site.bootstrap, topic, messages, 0)
    fast = site.table["topics"][0]
    produce(site.bootstrap, fast, wearing(range(30, 40), "ab"), 0)
    produce(site.bootstrap, fast, wearing([0], "a"), 1)
    with site.start() as daemon:
        updates = site.updates(daemon, 41)
        letters = {letter["reason"]: letter for letter in site.dead_letters(daemon, 1)}
        produce(site.bootstrap, fast, wearing([5], "c"), 0)
        letters |= {letter["reason"]: letter for letter in site.dead_letters(daemon, 2)}
    times = [*range(20, 36), 35.5, *range(36, 40)]
    assert [(update["seq"], update["time"]) for update in updates if update["asset"] == "a"] == list(
        enumerate(times, 20)
    )
    assert orjson.loads(letters["time_jump"]["value"])["time"] == 1e9
    assert letters["wrong_partition"]["partition"] == "1"
