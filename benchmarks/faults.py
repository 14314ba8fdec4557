"""Streams two fleets through daemons while faults strike, and compares the output with an undisturbed run.

python -m benchmarks.faults --faults 100 --seed 1 [--guarantee at_least_once]
"""

import argparse
import asyncio
import contextlib
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.protocol.group import LeaveGroupRequest

from streamrul.config.load import load_config
from streamrul.daemon.kafka.local_broker import LocalBroker
from streamrul.training.fit import fit_fleet
from streamrul.training.store import save_model
from streamrul_simulators import simulate
from tests.brokers import create_topics, produce, read_topic, wait_until
from tests.daemon.harness import Process, by_asset, get, produce_by_asset, split_rows, undisturbed
from tests.daemon.proxy import END_TXN, PRODUCE, Proxy

PARTITIONS = 2
SLICES_PER_FAULT = 12
_CONFIG = """
[kafka]
bootstrap = "{bootstrap}"
guarantee = "{guarantee}"
merge_wait = 3600  # the feeder pauses for faults; a wait that ran out would be a different input order

[fleets.stacks]
preset = "fuel-cell"
topics = ["stacks", "stacks-soh"]

[fleets.cracks]
preset = "crack"
lateness = 2
"""


class Feeder:
    """Produces the input a slice at a time. SOH results go a slice early, so some always wait their turn."""

    def __init__(self, bootstrap: str, seed: int, faults: int, assets: int) -> None:
        self._bootstrap, self._slices = bootstrap, faults * SLICES_PER_FAULT
        self.sent = 0
        lives = 1 + faults // 20
        self.stacks = split_rows(simulate("fuel-cell", assets, seed, lives=lives).frame)
        cracks = simulate("crack", assets, seed, lives=lives, duplicates=0.02, late=0.02).frame
        self.cracks = [
            {key: cell for key, cell in row.items() if cell is not None} for row in cracks.to_dicts()
        ]

    def _slice(self, messages: list[dict], at: int) -> list[dict]:
        return messages[len(messages) * at // self._slices : len(messages) * (at + 1) // self._slices]

    def feed(self) -> bool:
        if self.sent == self._slices:
            return False
        ahead = self._slice(self.stacks, self.sent + 1) if self.sent + 1 < self._slices else []
        now = self._slice(self.stacks, self.sent)
        for topic, messages in (
            (
                "stacks-soh",
                [message for message in (ahead if self.sent else now + ahead) if "soh" in message],
            ),
            ("stacks", [message for message in now if "soh" not in message]),
            ("cracks", self._slice(self.cracks, self.sent)),
        ):
            produce_by_asset(self._bootstrap, topic, messages, PARTITIONS)
        produce(self._bootstrap, "cracks", [b"not JSON %d" % self.sent], self.sent % PARTITIONS)
        self.sent += 1
        return True


async def _end_sessions(bootstrap: str, group: str) -> None:
    """Kafka drops a silent member when its session runs out. noida does not, so it is told to."""
    client = AIOKafkaClient(bootstrap_servers=bootstrap)
    await client.bootstrap()
    broker = client.get_random_node()
    [described] = (await client.send(broker, DescribeGroupsRequest([group]))).to_object()["groups"]
    for member in described["members"]:
        await client.send(broker, LeaveGroupRequest(group, member["member_id"]))
    await client.close()


class Trial:
    """Daemon "a" runs throughout, behind a proxy. Each public method is one kind of fault."""

    def __init__(self, config: Path, broker: LocalBroker, proxy: Proxy, feeder: Feeder, seed: int) -> None:
        self._config, self._broker, self._proxy, self._feeder = config, broker, proxy, feeder
        self._random = random.Random(seed)
        self._exactly_once = load_config(config, {}).kafka.exactly_once
        self.started: list[Process] = []
        self.first = self._start(instance_id="a")

    def _start(self, **kafka: str) -> Process:
        self.started.append(Process(self._config, self._config.with_name("models"), **kafka))
        return self.started[-1]

    def _feed(self, slices: int) -> None:
        for _ in range(slices):
            self._feeder.feed()
            time.sleep(self._random.uniform(0.0, 0.15))

    def _restart(self) -> None:
        self.first.kill()
        self._feed(1)
        self.first = self._start(instance_id="a")

    def _moment(self) -> tuple[int, bool]:
        """As a commit's request reaches the broker, or before the daemon hears the answer."""
        kinds = (PRODUCE, END_TXN) if self._exactly_once else (PRODUCE,)
        return self._random.choice(kinds), self._random.random() < 0.5

    def _mid_commit(self, strike) -> None:
        moment = self._moment()
        passes, struck = iter(range(self._random.randrange(6), -1, -1)), threading.Event()

        def hook(*seen: object) -> None:
            if seen == moment and next(passes, None) == 0:
                strike()
                struck.set()

        self._proxy.hook = hook
        self._feed(4)
        while not struck.wait(0.3):  # any message causes a commit
            produce(self._broker.bootstrap, "cracks", [b"nudge"], 0)
        self._proxy.hook = None

    def kill(self) -> None:
        self._restart()

    def kill_mid_commit(self) -> None:
        self._mid_commit(self.first.kill)
        self._restart()

    def kill_mid_restore(self) -> None:
        self._restart()
        self.first.wait_for(lambda: self.first.events("restoring"), "a restore to begin", interval=0.002)
        time.sleep(self._random.uniform(0.0, 0.03))
        self._restart()

    def join_and_leave(self) -> None:
        second = self._start()
        second.wait_for(lambda: second.events("assigned"), "a second daemon to join")
        self._feed(3)
        self._leave(second)

    def freeze(self) -> None:
        assignments = len(self.first.events("assigned"))
        self._mid_commit(lambda: self.first.process.send_signal(signal.SIGSTOP))
        asyncio.run(_end_sessions(self._broker.bootstrap, "streamrul"))
        second = self._start()
        second.wait_for(lambda: len(second.events("serving")) >= 2 * PARTITIONS, "the partitions to move")
        self._feed(2)
        self.first.process.send_signal(signal.SIGCONT)
        self._feed(2)
        self.first.wait_for(lambda: len(self.first.events("assigned")) > assignments, "the woken to rejoin")
        self._leave(second)

    def _leave(self, second: Process) -> None:
        second.wait_ready()
        if (status := second.stop()) != 0:
            raise RuntimeError(f"a daemon left with status {status}: {second.log_file.read_text()[-3000:]}")

    def restart_broker(self) -> None:
        assignments, stopped = len(self.first.events("assigned")), threading.Event()
        moment, first_to_see = self._moment(), threading.Lock()

        def hook(*seen: object) -> None:
            if seen == moment and first_to_see.acquire(blocking=False):
                self._broker.stop()
                stopped.set()

        # The input is written while the daemon sleeps, since nothing can be once the broker has gone.
        self.first.process.send_signal(signal.SIGSTOP)
        self._feeder.feed()
        produce(self._broker.bootstrap, "cracks", [b"nudge"], 0)
        self._proxy.hook = hook
        self.first.process.send_signal(signal.SIGCONT)
        self.first.wait_for(stopped.is_set, "a commit")
        self._proxy.hook = None
        self.first.wait_for(lambda: get(f"{self.first.url}/readyz")[0] == 503, "the daemon to notice")
        self._broker.start()
        # noida forgets transactional ids, so it could never settle a transaction of a producer from before.
        self.first.wait_for(self._has_recovered_since_rejoining(assignments), "new producers")

    def _has_recovered_since_rejoining(self, assignments: int):
        def has_recovered() -> bool:
            events = self.first.events()
            rejoins = [at for at, event in enumerate(events) if event["event"] == "assigned"][assignments:]
            since = events[rejoins[0] :] if rejoins else []
            served = {(it["fleet"], it["partition"]) for it in since if it["event"].startswith("serving")}
            return len(served) == 2 * PARTITIONS

        return has_recovered

    def cut_connection(self) -> None:
        self._mid_commit(self._proxy.cut)

    def strike(self, fault: str) -> None:
        self.settle()
        self._feed(2)
        getattr(self, fault)()

    def settle(self) -> None:
        def has_all() -> bool:
            assigned = self.first.events("assigned")
            return bool(assigned) and len(assigned[-1]["partitions"]) == 2 * PARTITIONS

        self.first.wait_for(has_all, "the first daemon to have every partition")
        self.first.wait_ready()


FAULTS = (
    "kill",
    "kill_mid_commit",
    "kill_mid_restore",
    "join_and_leave",
    "freeze",
    "restart_broker",
    "cut_connection",
)


@dataclass
class Result:
    faults: Counter
    updates: int
    repeated: int  # identical copies, which only at_least_once may have
    differences: list[str]


def run(
    folder: Path, faults: list[str], seed: int, guarantee: str = "exactly_once", assets: int = 24
) -> Result:
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(LocalBroker("noida", folder / "broker"))
        proxy = stack.enter_context(Proxy(broker.port))
        create_topics(
            broker.bootstrap, dict.fromkeys(("stacks", "stacks-soh", "cracks"), PARTITIONS) | {"rul": 3}
        )
        path = folder / "config.toml"
        path.write_text(_CONFIG.format(bootstrap=proxy.bootstrap, guarantee=guarantee))
        stacks, cracks = load_config(path, {}).fleets.values()
        model = fit_fleet(stacks, [simulate("fuel-cell", 6, seed + 1000).readings(stacks)])
        save_model(folder / "models", stacks, model)
        feeder = Feeder(broker.bootstrap, seed, len(faults), assets)
        stack_updates, stack_lives = undisturbed(stacks, model, feeder.stacks)
        crack_updates, crack_lives = undisturbed(cracks, None, feeder.cracks)
        expected = stack_updates + crack_updates

        trial = Trial(path, broker, proxy, feeder, seed)
        stack.callback(lambda: [daemon.kill() for daemon in trial.started])
        for count, fault in enumerate(faults, 1):
            print(f"{count}/{len(faults)} {fault}", file=sys.stderr, flush=True)
            trial.strike(fault)
            while feeder.sent < count * SLICES_PER_FAULT - 2 and feeder.feed():
                pass
        trial.settle()
        while feeder.feed():
            pass

        def is_complete() -> bool:
            return len({message.value() for message in read_topic(broker.bootstrap, "rul")}) >= len(expected)

        with contextlib.suppress(TimeoutError):  # the comparison says what is missing
            wait_until(is_complete, interval=0.5)
            wait_until(lambda: len(set(_bad_messages(broker.bootstrap))) >= feeder.sent, interval=0.5)
        trial.first.stop()
        return _compare(
            broker.bootstrap, guarantee, expected, len(stack_lives + crack_lives), feeder.sent, faults
        )


def _bad_messages(bootstrap: str) -> list[bytes]:
    values = (letter.value() for letter in read_topic(bootstrap, "rul-dead-letters"))
    return [value for value in values if value.startswith(b"not JSON")]


def _compare(
    bootstrap: str, guarantee: str, expected: list[bytes], lives: int, bad: int, faults: list[str]
) -> Result:
    def published(topic: str) -> tuple[list[bytes], int]:
        values = [message.value() for message in read_topic(bootstrap, topic)]
        return values if guarantee == "exactly_once" else list(dict.fromkeys(values)), len(values)

    updates, written = published("rul")
    got, wanted = by_asset(updates), by_asset(expected)
    differences = [
        f"{asset}: {len(got.get(asset, ()))} updates are not the {len(wanted.get(asset, ()))} expected"
        for asset in sorted(got.keys() | wanted.keys())
        if got.get(asset) != wanted.get(asset)
    ]
    if len(finished := published("rul-lives")[0]) != lives:
        differences.append(f"{len(finished)} finished lives, not {lives}")
    letters = _bad_messages(bootstrap) if guarantee == "exactly_once" else set(_bad_messages(bootstrap))
    if sorted(letters) != sorted(b"not JSON %d" % at for at in range(bad)):
        differences.append(f"{len(letters)} dead letters are not the {bad} expected")
    return Result(Counter(faults), len(expected), written - len(updates), differences)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--assets", type=int, default=30, help="in each fleet")
    parser.add_argument("--guarantee", choices=("exactly_once", "at_least_once"), default="exactly_once")
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the logs")
    options = parser.parse_args()
    faults = [FAULTS[at % len(FAULTS)] for at in range(options.faults)]
    random.Random(options.seed).shuffle(faults)
    with tempfile.TemporaryDirectory() as scratch:
        result = run(options.keep or Path(scratch), faults, options.seed, options.guarantee, options.assets)
    print(", ".join(f"{fault} {count}" for fault, count in sorted(result.faults.items())))
    print(f"{result.updates} updates expected, {result.repeated} repeated, {len(result.differences)} wrong")
    print(*result.differences, sep="\n")
    sys.exit(bool(result.differences))


if __name__ == "__main__":
    main()
