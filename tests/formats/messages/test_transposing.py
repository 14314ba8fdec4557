"""Decoding in bulk against decoding each message by itself."""

import random

import orjson
import pytest

from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.messages.opening import BULK
from streamrul.formats.messages.transposing import transpose
from tests.formats.samples import pumps

VALUES = [
    "1",
    "-2.5e3",
    "0.30000000000000004",
    "null",
    "true",
    '"7"',
    '""',
    '"a\\"b\\\\"',
    '"é}{,"',
    "1" * 25,
]
KEYS = ['"dp"', '"flow"', '"age"', '"event"', '"d"', '"dpp"', '"\\u0064p"', '"a.b"', '"quality"', '"op"']
DAMAGE = [
    b"",
    b",",
    b'"',
    b"\\",
    b"{",
    b"}",
    b"[",
    b"]",
    b":",
    b" ",
    b"\0",
    b"\xff",
    b"\n",
    b"0",
    b"-",
    b"NaN",
]


def message(rng, keys):
    pairs = [('"asset"', rng.choice(['"a"', '"b"', "7"])), ('"time"', str(rng.randrange(100)))]
    pairs += [(key, rng.choice(VALUES)) for key in rng.sample(keys, rng.randrange(len(keys) + 1))]
    rng.shuffle(pairs)
    gap = rng.choice(["", "", " ", "\r\n\t"])
    return f"{gap}{{{gap}{f'{gap},{gap}'.join(f'{key}{gap}:{gap}{it}' for key, it in pairs)}{gap}}}".encode()


def damaged(rng, text):
    at = rng.randrange(len(text) + 1)
    return text[:at] + rng.choice(DAMAGE) + text[at + rng.randrange(3) :]


def test_it_gives_orjsons_values_or_nothing():
    rng, transposed = random.Random(0), 0
    for _ in range(5000):
        keys = rng.sample(KEYS, 3)
        messages = [message(rng, keys) for _ in range(3)]
        at = rng.randrange(3)
        messages[at] = damaged(rng, messages[at])
        if found := transpose(messages, 1000):
            records, transposed = list(map(orjson.loads, messages)), transposed + 1
            expected = {key: [it.get(key) for it in records] for key in set().union(*records)}
            assert (found.columns, list(found)) == (expected, records)
    assert 500 < transposed < 2500


@pytest.mark.parametrize(
    "odd",
    [
        b"{}",
        b"",
        None,
        b'{"a":1,"a":2}',
        b'{"a":{"b":1}}',
        b'{"a":[1]}',
        b'{"a":1}{"a":2}',
        b'{"a":1}\0{"a":2}',
    ],
)
def test_anything_unusual_is_left_to_the_general_way(odd):
    assert transpose([b'{"a":1}', b'{"b":2}'], 100).columns == {"a": [1, None], "b": [None, 2]}
    assert transpose([b'{"a":1}', odd], 100) is None


def test_its_limits():
    wide = orjson.dumps({str(key): 0 for key in range(129)})
    assert transpose([wide], 10_000) is None
    assert transpose([b'{"a":1}'], 7) and not transpose([b'{"a":1}'], 6)


@pytest.mark.parametrize("settings", [{}, {"fields": {"dp": "a.b"}}, {"quality": "opc_da"}])
def test_a_decoder_in_bulk_gives_the_same(settings):
    rng, fleet = random.Random(1), pumps(**settings)
    for _ in range(150):
        keys = rng.sample(KEYS, rng.randrange(4))
        messages = [message(rng, keys) for _ in range(BULK)]
        messages[0] = rng.choice([messages[0], damaged(rng, messages[0]), b'{"dp":1}', b'{"time":null}'])
        columns = messages, [b"key"] * BULK, [1_767_614_400_000] * BULK
        each, bulk = (MessageDecoder(fleet, in_bulk=it).decode(*columns) for it in (False, True))
        assert bulk.bad == each.bad and bulk.message.tolist() == each.message.tolist()
        assert bulk.readings.assets == each.readings.assets
        for name in ("time", "values", "event", "age", "stamped"):
            assert getattr(bulk.readings, name).tobytes() == getattr(each.readings, name).tobytes()
