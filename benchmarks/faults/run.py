"""One run: the cluster, the traffic, the faults in turn, and the comparison."""

import contextlib
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.faults.traffic import FLEETS, OUTPUT_PARTITIONS, PARTITIONS, Feeder, Subscriber
from benchmarks.faults.trial import Strike, Trial
from streamrul.config.load import Config, load_config
from streamrul.daemon.kafka.topics import Topics
from streamrul.engine.model import FleetModel
from streamrul.training.fit import fit_fleet
from streamrul.training.store import save_model
from streamrul_simulators import simulate
from tests.apache_kafka import KafkaCluster
from tests.brokers import create_topics, read_topic
from tests.daemon.harness import by_asset, undisturbed
from tests.daemon.proxy import Proxies
from tests.waiting import wait_until

_KAFKA = """
[kafka]
bootstrap = "{bootstrap}"
guarantee = "{guarantee}"
merge_wait = 3600  # the feeder waits for Kafka; a wait that ran out would be a different input order
"""
_CLEANER = {"log.cleaner.backoff.ms": 2000}
_SOON_COMPACTED = {"cleanup.policy": "compact", "segment.ms": "8000", "min.cleanable.dirty.ratio": "0.001"}


@dataclass
class Result:
    strikes: list[Strike]
    updates: int
    repeated: int  # identical copies, which only at_least_once may have
    differences: list[str]


def run(folder: Path, faults: Iterable[str], seed: int, guarantee: str, version: str) -> Result:
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(KafkaCluster(3, version, _CLEANER))
        proxies = stack.enter_context(Proxies(cluster))
        path = folder / "config.toml"
        path.write_text(_KAFKA.format(bootstrap=proxies.bootstrap, guarantee=guarantee) + FLEETS)
        config = load_config(path, {})
        _create_topics(cluster.bootstrap, Topics.of(config))
        stacks = config.fleets["stacks"]
        models = {"stacks": fit_fleet(stacks, [simulate("fuel-cell", 6, seed).readings(stacks)])}
        save_model(folder / "models", stacks, models["stacks"])

        feeder, subscriber = Feeder(cluster.bootstrap, seed), Subscriber(cluster.bootstrap)
        trial, strikes = Trial(path, cluster, proxies, subscriber, seed), []
        stack.callback(lambda: [daemon.kill() for daemon in trial.started])
        with feeder.running(), subscriber.running():
            trial.settle()
            for count, fault in enumerate(faults, 1):
                strikes.append(trial.strike(fault))
                print(f"{count} {strikes[-1]}", file=sys.stderr, flush=True)
        if feeder.failures:
            raise RuntimeError(f"Kafka did not take the input: {feeder.failures[0]}")

        updates, lives = _undisturbed(config, models, feeder)
        with contextlib.suppress(TimeoutError):  # the comparison says what is missing
            wait_until(lambda: len(set(_values(cluster.bootstrap, "rul"))) >= len(updates), interval=1.0)
            wait_until(lambda: len(set(_bad_messages(cluster.bootstrap))) >= len(feeder.bad), interval=1.0)
        trial.first.stop()
        return Result(
            strikes, len(updates), *_compare(cluster.bootstrap, guarantee, updates, lives, feeder.bad)
        )


def _create_topics(bootstrap: str, topics: Topics) -> None:
    inputs = {topic: PARTITIONS for names in topics.inputs.values() for topic in names}
    create_topics(bootstrap, inputs | {topics.output: OUTPUT_PARTITIONS})
    compacted = dict.fromkeys(topics.states.values(), PARTITIONS) | {topics.owners: 1}
    create_topics(bootstrap, compacted, _SOON_COMPACTED)


def _undisturbed(config: Config, models: dict[str, FleetModel], feeder: Feeder) -> tuple[list[bytes], int]:
    """The updates, and how many lives end."""
    runs = [undisturbed(fleet, models.get(name), feeder.sent[name]) for name, fleet in config.fleets.items()]
    return [update for updates, _ in runs for update in updates], sum(len(lives) for _, lives in runs)


def _values(bootstrap: str, topic: str) -> list[bytes]:
    return [message.value() for message in read_topic(bootstrap, topic)]


def _bad_messages(bootstrap: str) -> list[bytes]:
    return [value for value in _values(bootstrap, "rul-dead-letters") if value.startswith(b"not JSON")]


def _compare(
    bootstrap: str, guarantee: str, expected: list[bytes], lives: int, bad: list[bytes]
) -> tuple[int, list[str]]:
    """How many updates were repeated, and what is wrong."""

    def counted(values: list[bytes]) -> list[bytes]:
        return values if guarantee == "exactly_once" else list(dict.fromkeys(values))

    updates = counted(written := _values(bootstrap, "rul"))
    got, wanted = by_asset(updates), by_asset(expected)
    differences = [
        f"{asset}: {len(got.get(asset, ()))} updates are not the {len(wanted.get(asset, ()))} expected"
        for asset in sorted(got.keys() | wanted.keys())
        if got.get(asset) != wanted.get(asset)
    ]
    if len(finished := counted(_values(bootstrap, "rul-lives"))) != lives:
        differences.append(f"{len(finished)} finished lives, not {lives}")
    if sorted(letters := counted(_bad_messages(bootstrap))) != sorted(bad):
        differences.append(f"{len(letters)} dead letters are not the {len(bad)} expected")
    return len(written) - len(updates), differences
