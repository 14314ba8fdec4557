"""The partition_group's merge, with cursors that deliver lists in pieces of any size."""

from collections import defaultdict
from unittest import mock

import orjson
from aiokafka import TopicPartition
from hypothesis import given
from hypothesis import strategies as st

from streamrul.config.load import parse_fleet
from streamrul.daemon.input import partition_group
from streamrul.daemon.kafka.messages import Message, Messages

FLEET = parse_fleet("pumps", {"signals": {"wear": {}}})


class ListCursor:
    def __init__(self, name, readings):
        self.partition, self.position, self.piece = TopicPartition(name, 0), 0, 10**6
        self.readings = list(readings)

    @property
    def end(self):
        return len(self.readings)

    @property
    def drained(self):
        return self.position == self.end

    def take(self, most):
        offsets = list(range(self.position, min(self.position + min(most, self.piece), self.end)))
        self.position += len(offsets)
        values = [
            orjson.dumps({"asset": asset, "time": time, "wear": 1})
            for asset, time in map(self.readings.__getitem__, offsets)
        ]
        return Messages(
            [Message(offset, None, value, 0) for offset, value in zip(offsets, values, strict=True)]
        )


class Merger:
    def __init__(self, *topics, wait=1.0):
        self.cursors = [ListCursor(f"topic-{at}", readings) for at, readings in enumerate(topics)]
        self.partition_group = partition_group.PartitionGroup(FLEET, self.cursors, wait)
        self.order, self._clocks = defaultdict(list), defaultdict(lambda: -float("inf"))

    def step(self, now=0.0):
        used = self.partition_group.next_batch(self._clocks.__getitem__, now).used
        for asset, time, topic in zip(used.asset, used.time.tolist(), used.topic.tolist(), strict=True):
            self.order[asset].append((time, topic))
            if time < 1e8:  # the engine holds a wild time back
                self._clocks[asset] = max(self._clocks[asset], time)
        return used.size

    def run(self, pieces=()):
        for sizes in pieces:
            for cursor, size in zip(self.cursors, sizes, strict=True):
                cursor.piece = size
            self.step()
        for cursor in self.cursors:
            cursor.piece = 10**6
        while self.step() or self.partition_group.has_more:
            pass
        while self.step(1000.0) or self.step(2000.0):
            pass
        return dict(self.order)


@st.composite
def topic_logs(draw):
    """Assets interleave in any way, and each one's times rise."""
    clocks, readings = defaultdict(int), []
    for asset, gap in draw(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 4)), max_size=25)):
        clocks[asset] += gap
        readings.append((asset, clocks[asset]))
    return readings


@given(st.tuples(topic_logs(), topic_logs(), topic_logs()), st.lists(st.tuples(*[st.integers(0, 6)] * 3)))
def test_a_backlog_comes_out_by_time_and_topic_whatever_the_fetches(topics, pieces):
    expected = defaultdict(list)
    for topic, readings in enumerate(topics):
        for asset, time in readings:
            expected[asset].append((time, topic))
    assert Merger(*topics).run(pieces) == {asset: sorted(order) for asset, order in expected.items()}


def test_a_wild_time_does_not_pull_sparse_readings_forward():
    fast = [("a", time) for time in (1, 2, 1e8, 3, 4, 5)]
    for piece in range(1, 7):
        order = Merger(fast, [("a", 2.5), ("a", 4.5)]).run([(piece, piece)] * 6)["a"]
        assert [time for time, _ in order] == [1, 2, 2.5, 1e8, 3, 4, 4.5, 5]


def test_a_reading_ahead_of_the_first_topic_waits_while_that_topic_is_busy_with_its_asset():
    merger = Merger([("a", 0), ("b", 0)], [("a", 10), ("b", 10)], wait=1.0)
    assert merger.step(now=0.0) == 2
    assert list(merger.partition_group.done_offsets().values()) == [2, 0]
    merger.cursors[0].readings.append(("a", 1))
    assert merger.step(now=0.9) == 1
    assert merger.step(now=1.1) == 1
    assert merger.order == {"a": [(0, 0), (1, 0)], "b": [(0, 0), (10, 1)]}
    merger.step(now=2.0)
    assert merger.order["a"][-1] == (10, 1)


def test_a_far_future_reading_does_not_wait_for_ever():
    merger = Merger([], [("a", 1e8)], wait=1.0)
    for second in range(62):
        merger.cursors[0].readings.append(("a", second))
        merger.step(now=float(second))
    assert merger.order["a"].index((1e8, 1)) == 61


@mock.patch.multiple(partition_group, STEP=8, DEEPEST=32)
def test_with_no_room_to_look_ahead_sparse_readings_go_in_late_not_early():
    names = [f"pump-{number}" for number in range(60)]
    fast = [(name, time) for name in names for time in range(8)]
    merger = Merger(fast, [(name, 3.5) for name in reversed(names)], wait=1.0)
    while merger.step() or merger.partition_group.has_more:
        assert merger.partition_group.buffer.size <= 2 * 32
    order = merger.run()
    assert sum(map(len, order.values())) == 9 * 60
    assert all(order[name].index((3.5, 1)) >= 4 for name in names)
