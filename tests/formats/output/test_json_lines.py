from datetime import UTC, datetime, timedelta

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.formats.output.digits import write_figure, write_instant
from streamrul.formats.output.json_lines import encode_updates
from streamrul.records import QUANTILE_NAMES, Fault, Flag, Status, Updates


def random_updates(seed, count=200, members=("trend", "p.2", "c", "d", "e"), horizons=(24.0, 0.5)):
    random = np.random.default_rng(seed)
    quantiles = np.sort(10 ** random.uniform(-7, 14, (count, 1)) * random.uniform(1, 1.00002, (count, 7)))
    quantiles[random.random(count) < 0.1] = np.nan
    silent = random.random((count, len(members))) < 0.3
    weights = np.where(silent, 0, random.random(silent.shape))
    times = np.where(
        random.random(count) < 0.5, random.integers(0, 10**6, count), random.uniform(-9, 5e5, count)
    )
    return Updates(
        fleet='my "fleet"',
        unit="h",
        model="3f9a1c",
        member_names=members,
        horizons=horizons,
        assets=[["a", 'q"\\', "é\n😀", "\\", ",]"][at] for at in random.integers(0, 5, count)],
        source=np.arange(count),
        life=random.integers(0, 20, count),
        seq=random.integers(0, 2**50, count),
        time=times,
        stamped=random.random(count) < 0.5,
        age=times,
        status=random.integers(0, 4, count).astype(np.int8),
        flags=random.integers(0, 2 ** len(Flag), count).astype(np.int32),
        indicator=times,
        mean=quantiles.mean(axis=1),
        quantiles=quantiles,
        p_fail=random.random((count, len(horizons))) ** 9 + 0 * quantiles[:, :1],
        member_quantiles=np.empty((count, len(members), 9)),
        member_rul=np.where(silent, np.nan, random.uniform(0, 999, silent.shape)),
        weights=weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300),
        bias=random.normal(0, 50, silent.shape),
        elapsed=np.zeros(count),
        signal_names=("vib", 'a "b"'),
        faults=random.integers(0, len(Fault), (count, 2)).astype(np.int8),
        running=np.column_stack([quantiles.mean(axis=1), quantiles]) / 3 if members else None,
    )


def rounded(figure):
    return float(f"{figure:.6g}") if abs(figure) >= 1e-30 or np.isnan(figure) else 0.0


def instant(seconds):
    span = timedelta(milliseconds=round(min(seconds, 253_402_300_799) * 1000))
    text = (datetime.fromtimestamp(0, UTC) + span).isoformat(timespec="milliseconds")
    return text.removesuffix("+00:00").removesuffix(".000") + "Z"


def oracle(updates, at):
    time, known = float(updates.time[at]), not np.isnan(updates.mean[at])
    figures = map(rounded, [updates.mean[at], *updates.quantiles[at]])
    message = {
        "schema": 1,
        "fleet": updates.fleet,
        "asset": updates.assets[at],
        "life": int(updates.life[at]),
    }
    message |= {"seq": int(updates.seq[at]), "time": int(time) if time.is_integer() else time}
    if updates.stamped[at]:
        message["timestamp"] = instant(time * 3600)
    message |= {"status": Status(updates.status[at]).name.lower(), "unit": "h"}
    message["rul"] = dict(zip(("mean", *QUANTILE_NAMES), figures, strict=True)) if known else None
    if updates.running is not None:
        running = map(rounded, updates.running[at])
        message["rul_running"] = dict(zip(("mean", *QUANTILE_NAMES), running, strict=True)) if known else None
    if updates.stamped[at]:
        message["failure_at"] = instant((time + updates.quantiles[at, 3]) * 3600) if known else None
    message["p_fail"] = {
        f"{h:g}": rounded(p) for h, p in zip(updates.horizons, updates.p_fail[at], strict=True)
    }
    message["members"] = {
        name: {"rul": rounded(rul), "bias": rounded(bias)}
        for name, rul, bias in zip(
            updates.member_names, updates.member_rul[at], updates.bias[at], strict=True
        )
        if not np.isnan(rul)
    }
    message["flags"] = [flag.name.lower() for flag in Flag(int(updates.flags[at]))]
    if "sensor_fault" in message["flags"]:
        named = zip(updates.signal_names, updates.faults[at], strict=True)
        message["sensor_faults"] = {name: Fault(fault).name.lower() for name, fault in named if fault}
    return orjson.dumps(message | {"model": updates.model})


@pytest.mark.parametrize("shape", [{}, {"members": (), "horizons": ()}])
def test_updates_match_the_oracle(shape):
    updates = random_updates(1, **shape)
    encoded = encode_updates(updates)
    assert len(encoded) == len(updates)
    for at, message in enumerate(map(orjson.loads, encoded)):
        weights = [member.pop("weight") for member in message["members"].values()]
        assert orjson.dumps(message) == oracle(updates, at)
        assert weights == pytest.approx(updates.weights[at][updates.weights[at] > 0], abs=3e-6)
        assert not weights or sum(weights) == pytest.approx(1, abs=1e-12)
        quantiles = list((message["rul"] or {}).values())[1:]
        assert quantiles == sorted(quantiles)


def test_no_updates():
    assert encode_updates(random_updates(1, count=0)) == []


def written(write, value):
    out = np.zeros(40, np.uint8)
    return out[: write(out, 0, value)].tobytes().decode()


@given(
    st.floats(-1e300, 1e300)
    | st.floats(0, 1e6)
    | st.integers(-32, 20).map(lambda power: 0.9999996 * 10.0**power)
)
def test_figures_keep_six_digits(figure):
    text = written(write_figure, figure)
    assert len(text) <= 16
    assert orjson.loads(text) == pytest.approx(figure, rel=5.0001e-6, abs=1e-30)


def test_figures_beside_every_power_of_ten_and_of_two():
    edges = np.r_[10.0 ** np.arange(-29, 300), 2.0 ** np.arange(-96, 990)]
    for figure in np.r_[edges, np.nextafter(edges, 0), -1.000011 * edges]:
        assert orjson.loads(written(write_figure, figure)) == pytest.approx(float(f"{figure:.6g}"), rel=1e-5)


def test_figures_as_text():
    figures = [0.0, 471.0, 598.2, -30.1, 0.001, 999999.6, 1234567.0, 2.5e-7, 1e12, np.nan, np.inf]
    texts = "0.0 471.0 598.2 -30.1 0.001 1000000.0 1234570.0 2.5e-7 1.0e12 null null"
    assert [written(write_figure, figure) for figure in figures] == texts.split()


@given(st.integers(-62_135_596_800_000, 253_402_300_799_000))
def test_instants(milliseconds):
    assert written(write_instant, milliseconds / 1000) == instant(milliseconds / 1000)
