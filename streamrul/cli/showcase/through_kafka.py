"""The demo as a deployment would run: a producer, a broker, `streamrul run` and a subscriber."""

import os
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from pathlib import Path

import polars as pl
from aiokafka import AIOKafkaConsumer, TopicPartition

from streamrul.cli.showcase.fleets import FLEETS, fleet_tables
from streamrul.config.load import Config
from streamrul.daemon.kafka.local_broker import LocalBroker
from streamrul.engine.model import FleetModel
from streamrul.training.store import save_model
from streamrul_simulators import CASES
from streamrul_simulators.producer import Producer

_OUTPUT_TOPIC = "rul"


class DaemonStopped(Exception):
    """The message is the end of its log."""


class ThroughKafka:
    def __init__(self, bootstrap: str, listen: str, daemon: subprocess.Popen[bytes], log: Path) -> None:
        self.directions = [
            f"Status page: http://{listen}/",
            f"Subscribe:   kcat -C -b {bootstrap} -t {_OUTPUT_TOPIC}",
        ]
        self._bootstrap, self._daemon, self._log = bootstrap, daemon, log

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as clients:
            self._producer = await clients.enter_async_context(Producer(self._bootstrap))
            for topics in (*(fleet.topics for fleet in FLEETS), [_OUTPUT_TOPIC]):
                partitions = await self._producer.prepare(topics)
            self._output = [TopicPartition(_OUTPUT_TOPIC, number) for number in range(partitions)]
            self._consumer = AIOKafkaConsumer(
                bootstrap_servers=self._bootstrap,
                auto_offset_reset="earliest",
                isolation_level="read_committed",
            )
            clients.push_async_callback(self._consumer.stop)
            await self._consumer.start()
            self._consumer.assign(self._output)
            yield

    async def send(self, case: str, frame: pl.DataFrame) -> None:
        await self._producer.send(frame, case, CASES[case].sparse)

    async def receive(self) -> list[bytes]:
        if self._daemon.poll() is not None:
            raise DaemonStopped(self._log.read_text(errors="replace")[-4000:])
        # Paused in between: this broker answers an empty fetch at once, so an idle consumer would spin.
        self._consumer.resume(*self._output)
        batches = await self._consumer.getmany(timeout_ms=50)
        self._consumer.pause(*self._output)
        return [record.value for records in batches.values() for record in records]


@contextmanager
def deployment(config: Config, models: Mapping[str, FleetModel], port: int) -> Iterator[ThroughKafka]:
    """Starts the broker and the daemon, and afterwards leaves neither them nor their files."""
    with ExitStack() as started:
        folder = Path(started.enter_context(tempfile.TemporaryDirectory(prefix="streamrul-demo-")))
        for name, model in models.items():
            save_model(folder / "models", config.fleet(name), model)
        bootstrap = started.enter_context(LocalBroker(data_dir=folder / "broker", port=port)).bootstrap
        (folder / "demo.toml").write_text(
            f'[kafka]\nbootstrap = "{bootstrap}"\noutput_topic = "{_OUTPUT_TOPIC}"\n\n'
            f'[http]\nlisten = "{config.http.listen}"\n\n{fleet_tables()}'
        )
        log = folder / "daemon.log"
        with log.open("wb") as output:
            daemon = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "streamrul",
                    "run",
                    folder / "demo.toml",
                    "--models",
                    folder / "models",
                ],
                # A user's own settings could point the daemon at their real cluster.
                env={name: value for name, value in os.environ.items() if not name.startswith("STREAMRUL_")},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        started.callback(daemon.wait)
        # Its state goes with the folder, and after Ctrl-C it has no broker left to say goodbye to.
        started.callback(daemon.kill)
        yield ThroughKafka(bootstrap, config.http.listen, daemon, log)
