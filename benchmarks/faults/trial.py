"""The faults."""

import random
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.faults.traffic import PARTITIONS, PLACES, Subscriber
from streamrul.config.load import load_config
from tests.apache_kafka import KafkaCluster, Node
from tests.brokers import read_topic
from tests.daemon.harness import Process
from tests.daemon.proxy import END_TXN, PRODUCE, Proxies
from tests.kafka_admin import is_dropped, is_in_sync, move_leaders
from tests.waiting import wait_until

FAULTS = (
    "kill",
    "kill_mid_commit",
    "kill_mid_restore",
    "join_and_leave",
    "freeze",
    "cut_connections",
    "elect_leaders",
    "restart_broker",
    "kill_broker",
    "freeze_broker",
    "start_beside_frozen_broker",
    "restore_compacted",
)
ROUND = (*FAULTS, *("cut_connections", "elect_leaders") * 2)  # these are quick, and have many moments to hit
_IN_FLIGHT_SECONDS = 1.0  # updates committed before a fault may be heard for this long after it


@dataclass
class Strike:
    kind: str
    silence: float  # seconds: the longest that a subscriber heard nothing from some partition
    own_silence: float  # the same, counted from when Kafka had recovered, or from the last kill
    restores: int


class Trial:
    """Daemon "a" runs throughout, behind proxies. Each name in `FAULTS` is a method."""

    def __init__(
        self, config: Path, cluster: KafkaCluster, proxies: Proxies, subscriber: Subscriber, seed: int
    ) -> None:
        self._config, self._cluster, self._proxies, self._subscriber = config, cluster, proxies, subscriber
        self._random = random.Random(seed)
        self._exactly_once = load_config(config, {}).kafka.exactly_once
        self._recovered_at = 0.0
        self.started: list[Process] = []
        self.first = self._start(instance_id="a")

    def strike(self, kind: str) -> Strike:
        began = self._recovered_at = time.monotonic()
        daemons = slice(self.started.index(self.first), None)
        restores = -self._restores(daemons)
        getattr(self, kind)()
        self.settle()
        silences = (self._subscriber.longest_silence(began, start) for start in (began, self._recovered_at))
        return Strike(kind, *silences, restores + self._restores(daemons))

    def settle(self) -> None:
        def has_all() -> bool:
            assigned = self.first.events("assigned")
            return bool(assigned) and len(assigned[-1]["partitions"]) == len(PLACES)

        self._wait(has_all, "the first daemon to have every partition")
        self._wait(lambda: is_in_sync(self._cluster.bootstrap), "every replica to be in sync")
        self.first.wait_ready()
        self._wait_for_output()

    def kill(self) -> None:
        time.sleep(self._random.uniform(0.0, 0.25))
        self._restart()

    def kill_mid_commit(self) -> None:
        self._mid_commit(self.first.kill)
        self._restart()

    def kill_mid_restore(self) -> None:
        self._restart()
        self.first.wait_for(lambda: self.first.events("restoring"), "a restore to begin", interval=0.01)
        time.sleep(self._random.uniform(0.0, 0.1))
        self._restart()

    def join_and_leave(self) -> None:
        second = self._start()
        self._wait(lambda: second.events("serving"), "a second daemon to serve", second)
        self._wait_for_output()
        self._leave(second)

    def freeze(self) -> None:
        """Until its session has run out and a second daemon serves all its partitions."""
        second = self._start()
        self._wait(lambda: second.events("serving"), "a second daemon to serve", second)
        assignments = len(self.first.events("assigned"))
        self._mid_commit(lambda: self.first.process.send_signal(signal.SIGSTOP))
        self._wait_for_output()
        self.first.process.send_signal(signal.SIGCONT)
        self._wait(lambda: len(self.first.events("assigned")) > assignments, "the woken daemon to rejoin")
        self._leave(second)

    def cut_connections(self) -> None:
        self._mid_commit(self._proxies.cut)

    def elect_leaders(self) -> None:
        """Every partition gets another leader, and so each coordinator moves."""
        move_leaders(self._cluster.bootstrap)
        self._recovered_at = time.monotonic()

    def restart_broker(self) -> None:
        node = self._any_node()
        node.stop()
        self._carry_on_without(node)
        node.start()

    def kill_broker(self) -> None:
        node = self._any_node()
        self._mid_commit(node.kill)
        self._carry_on_without(node)
        node.start()

    def freeze_broker(self) -> None:
        node = self._any_node()
        self._mid_commit(node.freeze)
        self._carry_on_without(node)
        node.thaw()

    def start_beside_frozen_broker(self) -> None:
        node = self._any_node()
        node.freeze()
        self._restart()
        self._carry_on_without(node)
        node.thaw()

    def restore_compacted(self) -> None:
        """The cleaner runs throughout. This waits until it has been through all earlier owners' records."""

        def is_compacted() -> bool:
            records = read_topic(self._cluster.bootstrap, "streamrul-state-stacks")
            return sum(record.key() == b"owner" for record in records) == PARTITIONS

        if len(self.started) == 1:  # no partition has had an earlier owner yet
            self._restart()
            self._wait_for_output()
        self.first.wait_for(is_compacted, "compaction", interval=2.0)
        self._restart()

    def _start(self, **kafka: str) -> Process:
        self.started.append(Process(self._config, self._config.with_name("models"), **kafka))
        return self.started[-1]

    def _restart(self) -> None:
        self.first.kill()
        self._recovered_at = time.monotonic()
        self.first = self._start(instance_id="a")

    def _leave(self, second: Process) -> None:
        second.wait_ready()
        if (status := second.stop()) != 0:
            raise RuntimeError(f"a daemon left with status {status}: {second.log_file.read_text()[-3000:]}")

    def _restores(self, daemons: slice) -> int:
        return sum(len(daemon.events("serving the partition")) for daemon in self.started[daemons])

    def _any_node(self) -> Node:
        return self._random.choice(list(self._cluster.nodes.values()))

    def _carry_on_without(self, node: Node) -> None:
        others = ",".join(other.address() for other in self._cluster.nodes.values() if other is not node)
        self._wait(lambda: is_dropped(others, node.id), "Kafka to drop the broker")
        self._recovered_at = time.monotonic()
        self._wait_for_output()

    def _wait(self, condition: Callable[[], object], what: str, daemon: Process | None = None) -> None:
        (daemon or self.first).wait_for(condition, what, interval=0.25)

    def _wait_for_output(self) -> None:
        moment = time.monotonic() + _IN_FLIGHT_SECONDS
        self._wait(lambda: self._subscriber.has_heard_all_since(moment), "updates from every partition")

    def _mid_commit(self, strike: Callable[[], None]) -> None:
        """As a commit's request reaches the broker, or before the daemon hears the answer."""
        kinds = (PRODUCE, END_TXN) if self._exactly_once else (PRODUCE,)
        moment = self._random.choice(kinds), self._random.random() < 0.5
        passes, struck = iter(range(self._random.randrange(6), -1, -1)), threading.Event()

        def hook(*seen: object) -> None:
            if seen == moment and next(passes, None) == 0:
                strike()
                struck.set()

        self._proxies.set_hook(hook)
        wait_until(struck.is_set, "a commit")
        self._proxies.set_hook(None)
