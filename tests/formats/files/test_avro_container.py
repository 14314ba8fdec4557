import datetime as dt
import io

import avro.datafile
import avro.io
import avro.schema
import fastavro
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.errors import InputError
from streamrul.formats.files import avro_container
from streamrul.guessing.config import guess_config
from tests.formats.messages.schemas.writing import record
from tests.formats.samples import NOON, read

SCHEMA = record(
    asset="string", time={"type": "long", "logicalType": "timestamp-millis"}, dp=["null", "float"]
)
ROWS = [
    {"asset": asset, "time": dt.datetime.fromtimestamp(NOON + 3600 * at, dt.UTC), "dp": at / 10 or None}
    for at in range(30)
    for asset in ("p1", "p2")
]
EXPECTED = [(row["asset"], row["time"].timestamp() / 3600, row["dp"], None, 0) for row in ROWS]


def container(codec="null", rows=ROWS, schema=SCHEMA):
    file = io.BytesIO()
    fastavro.writer(file, schema, rows, codec, sync_interval=200, sync_marker=bytes(range(16)))
    return file.getvalue()


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy"])
def test_each_codec(tmp_path, codec, monkeypatch):
    monkeypatch.setattr(avro_container, "_LARGEST_RECORD", 30)
    assert read(tmp_path, container(codec)) == EXPECTED


def test_apaches_writer_and_init(tmp_path):
    path = tmp_path / "pumps.avro"
    schema = avro.schema.parse(orjson.dumps(SCHEMA))
    with avro.datafile.DataFileWriter(path.open("wb"), avro.io.DatumWriter(), schema, "deflate") as writer:
        for row in ROWS:
            writer.append(row)
    assert read(tmp_path, path.read_bytes()) == EXPECTED
    assert "\ndp = {" in guess_config(path)


def test_what_is_wrong_is_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"record \d+: the Avro file is damaged or cut short"):
        read(tmp_path, container()[:-20])
    with pytest.raises(InputError, match="record 2: the asset is empty"):
        read(tmp_path, container(rows=[ROWS[0], ROWS[0] | {"asset": ""}]))
    monkeypatch.setattr(avro_container, "_LARGEST_BLOCK", 10_000)
    with pytest.raises(InputError, match="unpacks to over 10,000 bytes"):
        read(tmp_path, container("deflate", [ROWS[0] | {"asset": "a" * 100_000}]))


@given(
    st.sampled_from(["null", "deflate", "snappy", "xz"]),
    st.integers(4, 2000),
    st.binary(max_size=9),
    st.integers(0, 9),
)
def test_any_damage_is_read_or_refused(tmp_path_factory, codec, at, new, lost):
    data = container(codec, ROWS[:20])
    at = 4 + at % (len(data) - 4)
    try:
        rows = read(tmp_path_factory.getbasetemp(), data[:at] + new + data[at + lost :])
    except InputError as error:
        assert "a.csv: " in str(error)
    else:
        assert len(rows) <= 20
