import numpy as np
import orjson
import pytest

from streamrul.errors import InputError
from streamrul.formats.messages.finished_lives import decode_lives, encode_life
from streamrul.records import FinishedLife, Trace
from tests.formats.samples import listed, pumps, read


def life(ages, values, duration, failed=True, number=0, start=100.0):
    nothing = np.empty(0)
    trace = Trace(start, False, np.array(ages, float), np.array(values, float), *[nothing] * 4)
    return FinishedLife("p1", number, failed, duration, trace)


MESSAGE = encode_life(pumps(), life([1, 2, 3], [[5, 0.1], [6, np.nan], [7, 0.3]], 2.5))
NAME = "p1 (life 0 from 100.0)"


def test_a_life_comes_back_once_and_ends_at_its_duration():
    readings = decode_lives([MESSAGE, None, MESSAGE], pumps())
    assert listed(readings) == [(NAME, 1, 5, 0.1, 0), (NAME, 2, 6, None, 0), (NAME, 2.5, None, None, 1)]
    assert readings.age[0] == 1


def test_version_1_stays_readable():
    stored = (
        b'{"schema":1,"fleet":"pumps","asset":"p1","life":0,"ending":"replacement","unit":"h","start":100.0,'
        b'"duration":2.0,"ages":[1.0,2.0],"signals":{"gone":[1,1],"dp":[5.0,null]}}'
    )
    assert listed(decode_lives([stored], pumps())) == [(NAME, 1, 5, None, 0), (NAME, 2, None, None, 2)]


def test_lives_with_one_number_differ_by_their_start():
    again = encode_life(pumps(), life([0], [[1, 1]], 0, start=900.0))
    assert len(set(decode_lives([MESSAGE, again], pumps()).assets)) == 2


def test_other_fleets_are_passed_over():
    assert decode_lives([MESSAGE.replace(b"pumps", b"fans")], pumps()).values.shape == (0, 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"schema": 2}, "upgrade"),
        ({"unit": "d"}, "time_unit"),
        ({"ages": [1]}, "not a finished life"),
        ({"signals": {"x": []}}, "none of"),
    ],
)
def test_an_unusable_life_is_named(change, cause):
    with pytest.raises(InputError, match=f"finished life 1: .*{cause}"):
        decode_lives([orjson.dumps(orjson.loads(MESSAGE) | change)], pumps())


def test_a_wide_life_is_thinned_to_fit_a_message():
    fleet = pumps(signals={f"s{number}": {} for number in range(40)})
    values = np.random.default_rng(0).random((4095, 40))
    values[:, 0], values[2001, 0] = np.nan, 0.5
    message = encode_life(fleet, life(range(4095), values, 4094))
    readings = decode_lives([message], fleet)
    assert len(message) < 1_000_000
    assert 1000 < len(readings) < 4095
    assert np.nansum(readings.values[:, 0]) == 0.5
    assert readings.values[-1, 1] == pytest.approx(values[-1, 1])


def test_a_dump_serves_as_history_beside_a_file_with_the_same_asset(tmp_path):
    rows = read(tmp_path, MESSAGE + b"\n" + MESSAGE, "asset,time,dp\np1,1,50\np1,2,60\n", MESSAGE)
    assert [row for row in rows if row[0] == NAME] == listed(decode_lives([MESSAGE], pumps()))
    assert [row[2] for row in rows if row[0] == "p1"] == [50, 60]
