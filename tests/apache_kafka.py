"""Apache Kafka itself: KRaft nodes on loopback.

python -m tests.apache_kafka [NODES [VERSION]] runs some until it is interrupted.
"""

import base64
import contextlib
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from tests.java import CACHE, JAVA, classpath, locked
from tests.waiting import PATIENCE, wait_until

NEWEST = "4.4.0"
VERSIONS = {"newest": NEWEST, "oldest": "3.9.1"}  # that the tests are run on
HOST = "127.0.0.1"
_DIES_WITH_US = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []
# Only what makes a small cluster start soon and idle cheaply. Time-outs stay as Kafka ships them.
_PROPERTIES = {
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "group.initial.rebalance.delay.ms": 0,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 3,
    "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    "log.index.size.max.bytes": 2**20,
    "num.network.threads": 2,
    "num.io.threads": 4,
    "background.threads": 2,
}


def _free_ports(count):
    """Below the range that outgoing connections draw from, which could take a stopped node's port."""
    ports = set()
    while len(ports) < count:
        port = 10_000 + uuid.uuid4().int % 20_000
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            ports.add(port)
    return ports


class Node:
    def __init__(self, number, folder, java, ports):
        self.id, self.folder, self.ports = number, folder, ports
        self.config, self.log_file = folder / "server.properties", folder / "server.log"
        self.process = None
        self._java, self._log_start = java, 0

    def address(self, listener="PLAINTEXT"):
        return f"{HOST}:{self.ports[listener]}"

    def start(self, wait=True):
        with self.log_file.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                [*_DIES_WITH_US, *self._java, "kafka.Kafka", self.config],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        if wait:
            self.wait_started()

    def wait_started(self):
        def started():
            log = self.log_file.read_bytes()[self._log_start :]
            if self.process.poll() is not None:
                raise RuntimeError(f"Kafka did not start: {log[-3000:].decode(errors='replace')}")
            return b"Kafka Server started" in log

        wait_until(started, f"node {self.id} to start", interval=0.2)

    def stop(self):
        """A controlled shutdown, which first hands over the partitions that the node leads."""
        self.process.terminate()
        self.process.wait(PATIENCE)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


class KafkaCluster:
    """`nodes` brokers, numbered from 1, of which the first `controllers` (or all) are also the quorum.

    `properties` add to or replace each node's; None leaves one at Kafka's default. `listeners` maps more
    listeners' names to their security protocols. `formatting` is more arguments for `kafka-storage format`.
    """

    def __init__(
        self,
        nodes=1,
        version=NEWEST,
        properties=None,
        listeners=None,
        controllers=None,
        formatting=(),
        jvm=(),
    ):
        self.version, self._formatting = version, formatting
        self._archive = CACHE / f"kafka-{version}.jsa"
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._scratch = tempfile.TemporaryDirectory(prefix="streamrul-kafka-")
        self.folder = Path(self._scratch.name)
        jars = classpath(f"org.apache.kafka:kafka_2.13:{version}", "org.slf4j:slf4j-simple:1.7.36")
        self._dumping = any("ArchiveClassesAtExit" in option for option in jvm)
        self.java = [
            *JAVA,
            "-Xmx512m",
            "-Xms128m",
            "-Dorg.slf4j.simpleLogger.showDateTime=true",
            "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS",
            *([] if self._dumping else [f"-XX:SharedArchiveFile={self._archive}"]),
            *jvm,
            *("-cp", jars),
        ]
        ports = _free_ports(nodes * len(self._protocols))
        self.nodes = {
            number: Node(
                number, self.folder / str(number), self.java, {name: ports.pop() for name in self._protocols}
            )
            for number in range(1, nodes + 1)
        }
        for node in self.nodes.values():
            self._configure(node, list(self.nodes.values())[:controllers], properties or {})

    @property
    def bootstrap(self):
        return self.address("PLAINTEXT")

    def address(self, listener):
        return ",".join(node.address(listener) for node in self.nodes.values())

    def __enter__(self):
        try:
            if not self._dumping:
                self._share_classes()
            self._format()
            for node in self.nodes.values():
                node.start(wait=False)
            for node in self.nodes.values():
                node.wait_started()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes.values():
            node.kill()
        self._scratch.cleanup()

    def _configure(self, node, voters, properties):
        replicas = min(3, len(self.nodes))
        served = [name for name in self._protocols if name != "CONTROLLER" or node in voters]
        listeners = {name: f"{name}://{node.address(name)}" for name in served}
        settings = _PROPERTIES | {
            "node.id": node.id,
            "process.roles": "broker,controller" if node in voters else "broker",
            "log.dirs": node.folder / "data",
            "controller.quorum.voters": ",".join(f"{it.id}@{it.address('CONTROLLER')}" for it in voters),
            "listeners": ",".join(listeners.values()),
            "advertised.listeners": ",".join(listeners[name] for name in served if name != "CONTROLLER"),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            "default.replication.factor": replicas,
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
            "min.insync.replicas": min(2, replicas),
            "transaction.state.log.min.isr": min(2, replicas),
        }
        node.folder.mkdir()
        lines = [f"{key}={value}\n" for key, value in (settings | properties).items() if value is not None]
        node.config.write_text("".join(lines))

    def _format(self):
        cluster_id = base64.urlsafe_b64encode(b"\1" + uuid.uuid4().bytes[1:]).decode().rstrip("=")
        for node in self.nodes.values():
            arguments = ["format", "-t", cluster_id, "-c", node.config, *self._formatting]
            tool = subprocess.run(
                [*self.java, "kafka.tools.StorageTool", *arguments], capture_output=True, text=True
            )
            if tool.returncode:
                raise RuntimeError(f"cannot format the node: {(tool.stdout + tool.stderr)[-3000:]}")

    def _share_classes(self):
        """One run leaves an archive of parsed classes, which shortens every later start."""
        with locked(self._archive):
            if not self._archive.exists():
                dump = f"-XX:ArchiveClassesAtExit={self._archive}"
                with KafkaCluster(version=self.version, jvm=[dump]) as trial:
                    trial.nodes[1].stop()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with KafkaCluster(int((sys.argv[1:] or [1])[0]), *sys.argv[2:]) as cluster:
        print(cluster.bootstrap, cluster.folder, flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            signal.pause()
