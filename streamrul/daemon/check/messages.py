"""Whether a fleet's latest messages mean what its config says."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from streamrul.config.fleet import Fleet
from streamrul.daemon.check.findings import Finding, Level, counted, listed
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.inspection import TopicAccess
from streamrul.daemon.kafka.messages import Messages
from streamrul.formats.messages.decoder import Decoded, MessageDecoder
from streamrul.formats.messages.schemas.unpacking import Schemas

_PER_TOPIC = 2000  # offsets, shared among its partitions
_LEAST_PER_PARTITION = 50
_TOLERATED = 0.5  # a greater share of odd messages or values points at the config


class Sample(NamedTuple):
    where: TopicPartition
    messages: Messages
    decoded: Decoded


async def check_messages(
    fetcher: Fetcher, fleet: Fleet, access: Mapping[str, TopicAccess], schemas: Schemas | None
) -> AsyncIterator[Finding]:
    warnings: list[str] = []
    samples = []
    for topic in fleet.topics:
        count, allowed = access[topic]
        if not count or (allowed is not None and "Read" not in allowed):
            yield Finding(Level.SKIPPED, f"{topic!r} {'is missing' if count == 0 else 'may not be read'}")
            continue
        places = [TopicPartition(topic, number) for number in range(count)]
        most = max(_PER_TOPIC // count, _LEAST_PER_PARTITION)
        tails = await asyncio.gather(*(_tail(fetcher, place, most) for place in places))
        decoder = MessageDecoder(fleet, schemas, warnings.append, topic)
        of_topic = [
            Sample(place, tail, await decoder.decode_fetching(*tail.columns))
            for place, tail in zip(places, tails, strict=True)
        ]
        for finding in _decoding(fleet, topic, of_topic):
            yield finding
        samples += of_topic
    for warning in warnings:
        yield Finding(Level.WARNING, warning)
    if any(len(sample.decoded.readings) for sample in samples):
        for finding in (*_signals(fleet, samples), *_partitions(samples), *_order(fleet, samples)):
            yield finding


async def _tail(fetcher: Fetcher, place: TopicPartition, most: int) -> Messages:
    latest = await fetcher.latest(place)
    start = max(latest - most, await fetcher.earliest(place))
    cursor, tail = Cursor(fetcher, place.topic, place.partition, start), Messages()
    while cursor.position < latest and not cursor.drained:
        tail.extend(await cursor.read(most))
    return tail


def _decoding(fleet: Fleet, topic: str, samples: list[Sample]) -> Iterator[Finding]:
    total = sum(len(sample.messages) for sample in samples)
    assets = [asset for sample in samples for asset in sample.decoded.readings.assets]
    refused = [(sample, bad) for sample in samples for bad in sample.decoded.bad]
    if not total:
        yield Finding(Level.WARNING, f"{topic!r} has no messages to try")
    elif assets:
        yield Finding(
            Level.OK,
            f"the last {counted(total, 'message')} of {topic!r} give fleet {fleet.name!r} "
            f"{counted(len(assets), 'reading')} of {counted(len(set(assets)), 'asset')}",
        )
    elif len(refused) < total:
        yield Finding(
            Level.PROBLEM,
            f"none of the last {counted(total, 'message')} of {topic!r} is about a signal of fleet "
            f"{fleet.name!r}; see its signals, fields and long_form",
        )
    examples = {bad.reason: (sample, bad) for sample, bad in refused}
    for reason, count in Counter(bad.reason for _, bad in refused).most_common():
        sample, bad = examples[reason]
        yield Finding(
            Level.PROBLEM if len(refused) > _TOLERATED * total else Level.WARNING,
            f"{count} of the last {total} in {topic!r} would be dead letters ({reason}), as at partition "
            f"{sample.where.partition}, offset {sample.messages.records[bad.index].offset}: {bad.detail}",
        )


def _signals(fleet: Fleet, samples: list[Sample]) -> Iterator[Finding]:
    values = np.concatenate([sample.decoded.readings.values for sample in samples])
    measured = np.isfinite(values)
    if absent := [name for name, seen in zip(fleet.signals, measured.any(axis=0), strict=True) if not seen]:
        yield Finding(
            Level.WARNING if set(fleet.signals) - {*absent, *fleet.conditions} else Level.PROBLEM,
            f"no reading has a value for {listed(absent)}; where messages use another name, "
            f"give it in fleets.{fleet.name}.fields",
        )
    for at, (name, signal) in enumerate(fleet.signals.items()):
        seen = values[measured[:, at], at]
        limit = signal.fails_above if signal.direction > 0 else signal.fails_below
        if limit is not None and len(seen) and not signal.relative:
            past = int(np.count_nonzero(signal.direction * (seen - limit) > 0))
            if past > _TOLERATED * len(seen):
                yield Finding(
                    Level.WARNING,
                    f"{past} of {len(seen)} values of {name!r} are past its threshold of {limit:g} "
                    f"(their median is {np.median(seen):g}); are both in the same unit?",
                )


def _partitions(samples: list[Sample]) -> Iterator[Finding]:
    homes: dict[str, dict[int, str]] = defaultdict(dict)
    for (topic, number), _, decoded in samples:
        for asset in decoded.readings.assets:
            homes[asset][number] = topic
    if spread := [asset for asset, places in homes.items() if len(places) > 1]:
        places = " and ".join(f"{topic}/{number}" for number, topic in list(homes[spread[0]].items())[:2])
        yield Finding(
            Level.PROBLEM,
            f"{len(spread)} of {len(homes)} assets are on several partition numbers, as {spread[0]!r} is "
            f"on {places}; key messages by asset, with one partitioner (in librdkafka, murmur2_random)",
        )


def _order(fleet: Fleet, samples: list[Sample]) -> Iterator[Finding]:
    total, delays = 0, []
    for sample in samples:
        readings, newest = sample.decoded.readings, dict[str, float]()
        total += len(readings)
        for asset, time, event in zip(readings.assets, readings.time, readings.event, strict=True):
            newest[asset] = max(time, newest.get(asset, time))
            if newest[asset] - time > fleet.lateness:
                delays.append(newest[asset] - time)
            if event:  # the next life's time may start again
                del newest[asset]
    if delays:
        yield Finding(
            Level.WARNING,
            f"{len(delays)} of {total} readings come after a later one of their asset, by up to "
            f"{max(delays):g} {fleet.time_unit}; "
            f"unless they repeat or restart, raise fleets.{fleet.name}.lateness",
        )
