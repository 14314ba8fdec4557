import sys

import numpy as np
import orjson
import polars as pl
import pytest

from streamrul.cli.app import main
from streamrul.config.load import parse_fleet
from streamrul.daemon.kafka.local_broker import free_port
from streamrul.formats.files.reader import read_files, read_pairs
from streamrul_simulators import crack_pairs, simulate
from tests.brokers import broker, read_topic, unique  # noqa: F401


@pytest.fixture
def command(monkeypatch, capfd, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["streamrul", "simulate", *arguments.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capfd.readouterr()

    return run


@pytest.mark.parametrize("name", ["a.csv", "a.tsv.gz", "a.jsonl", "a.jsonl.gz", "a.parquet"])
def test_files_read_back_as_simulated(command, name):
    assert command(f"fuel-cell --assets 2 --seed 5 --set lives=2 --set interval=10 --out {name}")[0] == 0
    fleet = parse_fleet("stacks", {"preset": "fuel-cell"})
    expected, batches = (
        simulate("fuel-cell", 2, 5, lives=2, interval=10).readings(fleet),
        list(read_files([name], fleet)),
    )
    assert [asset for batch in batches for asset in batch.assets] == expected.assets
    for column in ("time", "values", "event"):
        read = np.concatenate([getattr(batch, column) for batch in batches])
        np.testing.assert_array_equal(read, getattr(expected, column))


def test_truth_and_pairs_come_on_request(command):
    status, out, _ = command("crack --assets 1 --seed 4 --out - --truth --pairs pairs.csv")
    rows = [orjson.loads(line) for line in out.splitlines()]
    assert status == 0
    assert list(rows[0]) == ["asset", "time", "depth", "true_rul", "true_depth"]
    assert (rows[0]["true_rul"], rows[-1]["true_rul"], rows[-1]["event"]) == (len(rows) - 1, 0, "failure")
    np.testing.assert_array_equal(read_pairs("pairs.csv"), crack_pairs(seed=4))
    command("crack --out plain.csv")
    assert pl.read_csv("plain.csv").columns == ["asset", "time", "depth", "event"]


def test_kafka_output_says_which_topics_to_list(command, broker):  # noqa: F811
    frame, two, one = simulate("fuel-cell", 2, 0).frame, unique("two"), unique("one")
    status, _, said = command(f"fuel-cell --assets 2 --truth --kafka {broker.bootstrap} --topic {two}")
    assert status == 0
    assert f'topics = ["{two}", "{two}-soh"]' in said
    assert len(read_topic(broker.bootstrap, two)) == len(frame)
    assert len(read_topic(broker.bootstrap, f"{two}-soh")) == frame["soh"].count()

    _, _, said = command(f"fuel-cell --assets 2 --kafka {broker.bootstrap} --topic {one} --single-topic")
    assert f'topics = ["{one}"]' in said
    assert (
        sum(b"soh" in message.value() for message in read_topic(broker.bootstrap, one))
        == frame["soh"].count()
    )


def test_an_absent_broker_is_named(command):
    address = f"127.0.0.1:{free_port()}"
    status, _, said = command(f"crack --kafka {address}")
    assert status == 1
    assert f"error: cannot produce to {address}" in said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("crack", "either --out FILE or --kafka"),
        ("cracks --out a.csv", "did you mean 'crack'"),
        ("crack --out a.doc", "a.doc: name the file .csv"),
        ("crack --out nowhere/a.csv", "nowhere/a.csv: No such file"),
        ("crack --out a.csv --speed 2", "need --kafka"),
        ("crack --out a.csv --set lives", "write KEY=VALUE"),
        ("crack --out a.csv --set lives=many", "crack.lives"),
        ("crack --out a.csv --set seed=1", "--seed directly"),
        ("filter --out a.csv --pairs b.csv", "for the case crack"),
        ("crack --kafka 127.0.0.1", "write HOST:PORT"),
    ],
)
def test_bad_arguments_are_named(command, arguments, cause):
    status, _, said = command(arguments)
    assert status == 2
    assert cause in said
