import asyncio
import threading
from dataclasses import replace

import numpy as np
import pytest

from streamrul.config.load import parse_config, parse_fleet
from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.monitoring import documents, server
from streamrul.records import Event, Flag, Readings, Status
from tests.monitoring.fleets import FLEETS, HOSTILE, updates_of, watching


def wearing(asset, count, event=Event.NONE, start=0):
    steps = np.arange(count)
    values = np.column_stack([0.1 * steps + 0.02 * (-1) ** steps, 40.0 + steps])
    return Readings.of([asset] * count, start + steps, values, [0] * (count - 1) + [event])


async def test_readiness_gives_its_reason(watched):
    assert await watched.text("readyz") == (503, "starting\n")
    watched.monitor.set_ready(True)
    assert await watched.text("readyz") == (200, "ok\n")
    watched.monitor.set_ready(False, "no broker")
    assert await watched.text("readyz") == (503, "no broker\n")
    assert await watched.text("healthz") == (200, "ok\n")


async def test_both_probes_fail_when_beats_stop(clock):
    async with watching(stall_timeout=30) as watched:
        watched.monitor.set_ready(True)
        clock.now += 31
        assert await watched.text("healthz") == (503, "no progress for 31 s\n")
        assert (await watched.text("readyz"))[0] == 503
        watched.monitor.beat()
        assert (await watched.text("healthz"))[0] == 200


async def test_a_port_in_use_is_named(watched):
    listen = watched.monitor.url.split("/")[2]
    with pytest.raises(InputError, match=f"http.listen: cannot listen on {listen}: Address already in use"):
        async with watching(listen=listen):
            pass


@pytest.mark.parametrize("listen", ["9464", ":9464", "localhost", "localhost:70000", "http://localhost:1"])
def test_a_bad_address_is_refused_with_the_config(listen):
    with pytest.raises(InputError, match=r"http\.listen: write HOST:PORT"):
        parse_config({"http": {"listen": listen}, "fleets": FLEETS})


def test_an_ipv6_address_loses_its_brackets():
    assert parse_config({"http": {"listen": "[::1]:80"}, "fleets": FLEETS}).http.address == ("::1", 80)


async def test_an_entry_is_the_assets_latest_update(clock, watched):
    watched.show("pumps", [("a", 90), ("b", 300), ("a", 100)], flags=Flag.OUTLIER | Flag.UNFAMILIAR)
    clock.now += 5
    assert (await watched.json("api/assets"))["assets"][0] == {
        "fleet": "pumps",
        "asset": "a",
        "status": "degrading",
        "ended": False,
        "unit": "h",
        "time": 100,
        "age": 100,
        "rul": {"p10": 50, "p50": 100, "p90": 200},
        "life_left": pytest.approx(100 / 300),
        "p_fail": {"24": 0.3, "0.5": 0.1},
        "weights": {"trend": 0.75, "twin": 0.25},
        "flags": ["outlier", "unfamiliar"],
        "rul_running": None,
        "sensor_faults": {},
        "staleness_seconds": 5,
    }


async def test_life_left_counts_stops_on_both_sides(watched):
    half_used = replace(updates_of("pumps", {"pump": 300}, age=100.0), elapsed=np.array([300.0]))
    watched.monitor.observe(half_used, 1)
    assert (await watched.json("api/assets"))["assets"][0]["life_left"] == 0.5


async def test_an_unknown_flag_is_refused(watched):
    status, said = await watched.text("api/assets", flag="frozen")
    assert (status, "sensor_fault" in said) == (400, True)


async def test_urgency_is_comparable_across_units(watched):
    watched.show("wings", {"unknown": np.nan}, status=Status.WARMING_UP)
    watched.show("pumps", {"pump-late": 50, "pump-new": 900}, age=500)
    watched.show("wings", {"wing-late": 2000, "wing-mid": 30_000}, age=80_000)
    watched.show("wings", {"broken": 0}, age=80_000, status=Status.FAILED)
    assert await watched.order() == ["broken", "wing-late", "pump-late", "wing-mid", "pump-new", "unknown"]


async def test_estimates_at_the_horizon_do_not_make_the_others_look_urgent(watched):
    watched.show("pumps", {"a": 1e6, "b": 1e6}, flags=Flag.BEYOND_HORIZON)
    watched.show("pumps", {"c": 100})
    assert (await watched.json("api/assets"))["assets"][0]["life_left"] == 0.5


async def test_pages_search_and_fleet_filter(watched):
    watched.show("pumps", {f"Pump-{number}": 10 * (number // 4) for number in range(30)})
    watched.show("wings", {"wing-1": 15})
    everything = await watched.order()
    assert len(everything) == 31
    pages = [await watched.order(offset=offset, limit=7) for offset in range(0, 35, 7)]
    assert [asset for page in pages for asset in page] == everything
    found = await watched.json("api/assets", search="pUMP-1", limit=2)
    assert (found["total"], [entry["asset"] for entry in found["assets"]]) == (11, ["Pump-1", "Pump-10"])
    assert await watched.order(fleet="wings") == ["wing-1"]
    assert await watched.order(search="nothing") == await watched.order(limit=0) == []


@pytest.mark.parametrize(
    ("route", "query", "status", "cause"),
    [
        ("api/assets", {"limit": "1001"}, 400, "limit must be a whole number from 0 to 1000"),
        ("api/assets", {"offset": "-1"}, 400, "offset must be a whole number"),
        ("api/assets", {"fleet": "pump"}, 404, "choose from pumps, wings"),
        ("api/asset", {"fleet": "pumps"}, 400, "the query needs asset"),
        ("api/asset", {"fleet": "pumps", "asset": "x"}, 404, "no asset 'x'"),
    ],
)
async def test_a_bad_query_gets_its_cause(watched, route, query, status, cause):
    answer = await watched.text(route, **query)
    assert answer[0] == status and cause in answer[1]


async def test_forgetting_leaves_the_others_as_they_were(watched):
    random, expected = np.random.default_rng(0), {}
    for _ in range(20):
        added = {f"a{number}": float(random.integers(1, 999)) for number in random.integers(0, 40, 10)}
        gone = [f"a{number}" for number in random.integers(0, 40, 10)]
        watched.show("pumps", added)
        watched.monitor.forget("pumps", iter(gone))
        expected = {asset: rul for asset, rul in (expected | added).items() if asset not in gone}
        listed = (await watched.json("api/assets"))["assets"]
        assert {entry["asset"]: entry["rul"]["p50"] for entry in listed} == expected


async def test_an_ended_life_goes_last_until_the_next_begins(watched):
    engine = watched.engines["pumps"]
    for readings in (wearing("old", 90, Event.REPLACEMENT), wearing("young", 30)):
        watched.monitor.observe(engine.step(readings), len(readings))
    assert await watched.order() == ["young", "old"]
    assert set(await watched.series("asset_status")) == {"young"}
    assert (await watched.json("api/fleets"))["fleets"][0]["assets"]["ended"] == 1
    watched.monitor.observe(engine.step(wearing("old", 5, start=100)), 5)
    assert set(await watched.series("asset_status")) == {"young", "old"}


async def test_restored_assets_are_listed_before_their_next_reading(watched):
    engine = watched.engines["pumps"]
    updates = engine.step(wearing("a", 50, start=1000))
    watched.monitor.show_restored("pumps", {"a": engine.trace("a")})
    (entry,) = (await watched.json("api/assets"))["assets"]
    assert (entry["status"], entry["time"], entry["p_fail"]["24"]) == ("restored", 1049, None)
    assert entry["rul"]["p50"] == pytest.approx(updates.quantiles[-1, 3])


async def test_a_change_of_members_keeps_the_rul_and_never_misnames_a_weight(watched):
    old, new = watched.engines["pumps"], Engine(parse_fleet("pumps", FLEETS["pumps"]))
    watched.monitor.observe(old.step(wearing("before", 50)), 50)
    old.step(wearing("restored", 50))
    watched.monitor.set_model(new)
    watched.monitor.observe(old.step(wearing("straggler", 50)), 50)
    watched.monitor.show_restored("pumps", {"restored": old.trace("restored")})
    watched.monitor.observe(new.step(wearing("after", 50)), 50)
    listed = (await watched.json("api/assets"))["assets"]
    unknown = {asset: {"trend": None} for asset in ("before", "straggler", "restored")}
    assert {entry["asset"]: entry["weights"] for entry in listed} == unknown | {"after": {"trend": 1}}
    assert all(entry["rul"]["p50"] > 0 for entry in listed)


async def test_an_assets_detail_has_its_trace(watched):
    engine, readings = watched.engines["pumps"], wearing(HOSTILE, 50)
    updates = engine.step(readings)
    watched.monitor.observe(updates, 50)

    async def traces(fleet, asset):
        return watched.engines[fleet].trace(asset)

    watched.monitor.traces = traces
    detail = await watched.json("api/asset", fleet="pumps", asset=HOSTILE)
    assert detail["indicator"] == {"name": "wear", "threshold": 10, "as_measured": True}
    assert detail["trace"]["readings"]["signals"]["heat"] == readings.values[:, 1].tolist()
    predictions = detail["trace"]["predictions"]
    assert predictions["rul"]["p90"][-1] == pytest.approx(updates.quantiles[-1, 5])
    assert predictions["weights"]["trend"][-1] == 0.5


async def test_a_busy_engine_costs_only_the_trace(watched, monkeypatch):
    monkeypatch.setattr(server, "_TRACE_PATIENCE", 0.01)
    watched.monitor.traces = lambda fleet, asset: asyncio.Event().wait()
    watched.show("pumps", {"a": 5})
    detail = await watched.json("api/asset", fleet="pumps", asset="a")
    assert (detail["trace"], detail["rul"]["p50"]) == (None, 5)


async def test_the_stream_goes_on_while_an_answer_is_written(watched, monkeypatch):
    begun, go_on, asset_list = threading.Event(), threading.Event(), documents.asset_list

    def held_up(*arguments):
        begun.set()
        assert go_on.wait(60)
        return asset_list(*arguments)

    monkeypatch.setattr(documents, "asset_list", held_up)
    watched.show("pumps", {"a": 5, "b": 6})
    asked = asyncio.create_task(watched.order())
    assert await asyncio.to_thread(begun.wait, 60)
    watched.monitor.forget("pumps", ["a"])
    watched.show("pumps", {"c": 1})
    assert (await watched.text("healthz"))[0] == 200
    go_on.set()
    assert await asked == ["a", "b"]
    assert await watched.order() == ["c", "b"]
