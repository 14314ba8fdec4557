"""Runs the daemon, as a process or in a thread, and says what an undisturbed run would publish."""

import asyncio
import os
import subprocess
import sys
import threading
import urllib.error
import urllib.request
import zlib
from collections import defaultdict
from pathlib import Path
from unittest import mock

import orjson

from streamrul.daemon import service
from streamrul.daemon.kafka.local_broker import free_port
from streamrul.engine.engine import Engine
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.output.json_lines import encode_updates
from tests.brokers import PATIENCE, produce, wait_until

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get(url):
    """The status and body; status 0 where nothing listens."""
    try:
        with _DIRECT.open(url, timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Process:
    """`streamrul run`. Keyword arguments override keys of the [kafka] table."""

    def __init__(self, config, models=None, **kafka):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.log_file = Path(config).with_name(f"daemon-{len(list(Path(config).parent.glob('*.log')))}.log")
        environment = {f"STREAMRUL_KAFKA__{key.upper()}": str(value) for key, value in kafka.items()}
        environment |= {"STREAMRUL_HTTP__LISTEN": f"127.0.0.1:{port}", "OMP_NUM_THREADS": "1"}
        command = [
            sys.executable,
            "-m",
            "streamrul",
            "run",
            config,
            *(["--models", models] if models else []),
        ]
        with self.log_file.open("wb") as log:
            self.process = subprocess.Popen(command, env=os.environ | environment, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def events(self, start=""):
        lines = self.log_file.read_bytes().split(b"\n")[:-1]
        events = [orjson.loads(line) for line in lines if line.startswith(b"{")]
        return [event for event in events if event["event"].startswith(start)]

    def wait_for(self, condition, what, interval=0.05):
        def holds():
            assert self.process.poll() is None, f"the daemon ended: {self.log_file.read_text()[-3000:]}"
            return condition()

        return wait_until(holds, what, interval=interval)

    def wait_ready(self):
        self.wait_for(lambda: get(f"{self.url}/readyz")[0] == 200, "the daemon to be ready")

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_megabytes(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


class Threaded:
    """The same daemon inside the test's process, which starts far sooner."""

    def __init__(self, config, models=None):
        self.error = None
        self.daemon = service.Daemon(config, models)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self.daemon.run())
        except Exception as error:
            self.error = error

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self.daemon.stop)
        self._thread.join(PATIENCE)
        assert not self._thread.is_alive()
        error, self.error = self.error, None
        if error:
            raise error

    def crash(self):
        """Stop with no time to save anything."""
        with mock.patch.object(service, "_STOP_SECONDS", 0.0):
            self.stop()

    def reload(self):
        self._loop.call_soon_threadsafe(self.daemon.reload)

    def get(self, path):
        url = self.daemon.monitor.url
        return get(url.rstrip("/") + path) if url else (0, "")

    def wait_for(self, condition, what):
        def holds():
            if not self._thread.is_alive():
                self.stop()
                raise AssertionError("the daemon ended")
            return condition()

        return wait_until(holds, what)

    def wait_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "the daemon to be ready")


def produce_by_asset(bootstrap, topic, messages, partitions):
    by_partition = defaultdict(list)
    for message in messages:
        by_partition[zlib.crc32(message["asset"].encode()) % partitions].append(message)
    for partition, share in by_partition.items():
        produce(bootstrap, topic, share, partition)


def undisturbed(fleet, model, messages):
    """The updates of one engine that gets these messages in this order, and its finished lives."""
    decoded = MessageDecoder(fleet).decode([orjson.dumps(message) for message in messages])
    updates = Engine(fleet, model).step(decoded.readings)
    return encode_updates(updates), updates.finished


def by_asset(updates):
    """Encoded updates, or Kafka messages that hold them, as each asset's list."""
    grouped = defaultdict(list)
    for update in updates:
        value = update if isinstance(update, bytes) else update.value()
        fields = orjson.loads(value)
        grouped[fields["fleet"], fields["asset"]].append(value)
    return dict(grouped)


def wearing(times, assets="abc"):
    """Readings of a `wear` signal that rises by about 0.5 per unit of time."""
    return [
        {"asset": asset, "time": time, "wear": 0.5 * time + zlib.crc32(f"{asset}{time}".encode()) % 100 / 100}
        for time in times
        for asset in assets
    ]


def logged(logs, text):
    return [event for event in list(logs) if text in event["event"]]
