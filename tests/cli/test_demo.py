"""The demo as a process in a group of its own, so that whatever it leaves behind can be seen."""

import os
import re
import select
import signal
import socket
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

import orjson
import polars as pl
import pytest

from streamrul.cli.showcase.feed import SECONDS_PER_LIFE, Feed
from streamrul.cli.showcase.fleets import FLEETS
from streamrul.daemon.kafka.local_broker import LocalBroker, free_port
from streamrul_simulators import CASES
from tests.brokers import read_topic, wait_until

pty = pytest.importorskip("pty")
needs_broker = pytest.mark.skipif(not LocalBroker.available(), reason="the broker extra is not installed")

PATIENCE = 900.0  # seconds: a first run compiles the members of all five fleets
CHEAP_MEMBERS = """
from dataclasses import replace
from streamrul.cli.showcase import fleets
fleets.FLEETS = [replace(fleet, past_assets=2, members=["lifetime = {}"]) for fleet in fleets.FLEETS]
"""
NO_BROKER = "import sys; sys.modules['noida_db'] = None"


@contextmanager
def demo(folder, *arguments, prelude=CHEAP_MEMBERS, stdout=None):
    (folder / "scratch").mkdir()
    code = f"{prelude}\nfrom streamrul.cli.app import main\nmain()"
    environment = {"TMPDIR": str(folder / "scratch"), "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    environment["STREAMRUL_KAFKA__BOOTSTRAP"] = f"127.0.0.1:{free_port()}"  # the demo must ignore it
    with ExitStack() as held:
        for usual_port in (9092, 9464):
            with suppress(OSError):
                held.enter_context(socket.create_server(("127.0.0.1", usual_port)))
        process = subprocess.Popen(
            [sys.executable, "-c", code, "demo", *arguments],
            stdout=stdout or held.enter_context((folder / "out").open("wb")),
            stderr=held.enter_context((folder / "err").open("wb")),
            env=os.environ | environment,
            start_new_session=True,
        )
        try:
            yield process
            assert process.wait(PATIENCE) == 0, (folder / "err").read_text()
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
            assert not list((folder / "scratch").glob("streamrul*"))
            assert (folder / "err").read_text().endswith("nothing is left running.\n")
            assert not re.search("Traceback|Unclosed", (folder / "err").read_text())
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def printed(folder, process, pattern):
    def found():
        assert process.poll() is None, (folder / "err").read_text()
        return re.search(pattern, (folder / "out").read_text())

    return wait_until(found, pattern, PATIENCE)[1]


def read_screen(reader):
    assert select.select([reader], [], [], PATIENCE)[0], "the demo is silent"
    return reader.read(65536)


def fleets_on_the_status_page(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{address}api/assets?limit=100"
    ) as page:
        return {asset["fleet"] for asset in orjson.loads(page.read())["assets"]}


@needs_broker
def test_the_printed_addresses_work_until_sigterm(tmp_path):
    with demo(tmp_path) as process:
        bootstrap = printed(tmp_path, process, r"kcat -C -b (\S+) -t rul")
        updates = [orjson.loads(message.value()) for message in read_topic(bootstrap, "rul")]
        assert {update["fleet"] for update in updates if update["rul"]} == set(CASES)
        address = printed(tmp_path, process, r"Status page: (\S+)")
        wait_until(lambda: fleets_on_the_status_page(address) == set(CASES), "every fleet on the page")
        process.terminate()


@needs_broker
@pytest.mark.slow
def test_a_terminal_gets_a_live_table_until_ctrl_c(tmp_path):
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb", 0) as reader, demo(tmp_path, stdout=terminal) as process:
        os.close(terminal)
        shown = b""
        while shown.count(b"Ctrl-C ends") < 2:
            shown += read_screen(reader)
        os.killpg(process.pid, signal.SIGINT)
        with suppress(OSError):  # how Linux ends a terminal's output
            while more := read_screen(reader):
                shown += more
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l"), "the cursor stays hidden"
    text = re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())
    assert re.search(r"capacitor-2 +\w+ +(run|replace) +[\d,]+ h +[\d,]+-[\d,]+ +[\d,]+ +100% lifetime", text)


@pytest.mark.slow
def test_without_a_broker_it_runs_in_process_for_the_duration(tmp_path):
    with demo(tmp_path, "--duration", "1", prelude=NO_BROKER):
        pass
    out = (tmp_path / "out").read_text()
    assert "runs in process" in (tmp_path / "err").read_text()
    assert "Status page: http://127.0.0.1:" in out
    assert "\x1b" not in out
    assert set(re.findall(r"(?m)^(\S+) .* RUL \d.* interval \d.* weights \d+% \w+", out)) == set(CASES)
    assert re.search(r"(?m)^indicator +machine-\d +stopped +\w+ +RUL \d", out)
    assert re.search(r"(?m)^capacitor +capacitor-0 .* RUL \d.* esr sensor frozen$", out)
    decisions = [re.match(r"(\S+) +replace \S", line) for line in out.splitlines()[-len(CASES) :]]
    assert {decision[1] for decision in decisions} == set(CASES)


def test_the_feed_renews_assets_and_sends_each_reading_once():
    def readings(moments):
        feed = Feed(FLEETS[0])
        frames = [frame for seconds in moments if (frame := feed.due(seconds)) is not None]
        return feed, pl.concat(frames).filter(asset="stack-3")

    feed, at_once = readings([3 * SECONDS_PER_LIFE])
    assert readings([0, 0, 17, 100, 3 * SECONDS_PER_LIFE])[1].equals(at_once)
    assert (at_once["time"].diff() > 0).all()
    failures = at_once.filter(event="failure")["time"]
    assert len(failures) >= 2
    assert [feed.true_rul("stack-3", time - 5) for time in failures] == [5] * len(failures)
