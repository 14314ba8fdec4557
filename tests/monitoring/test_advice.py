"""Advice, reasons and the plan, as JSON, CSV, metrics and on the page."""

import asyncio
import csv
import io

import aiohttp
import numpy as np
import pytest

from streamrul.config.load import parse_config
from streamrul.engine.engine import Engine
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Event
from tests.browser import browser  # noqa: F401
from tests.fleets import fitted, series
from tests.monitoring.fleets import HOSTILE, Watched

PUMPS = {
    "time_unit": "h",
    "signals": {"wear": {"fails_above": 7.0}, "load": {"role": "condition"}},
    "maintenance": {"planned_cost": 1, "failure_cost": 10, "every": 10},
}
AGES = {HOSTILE: 95, "=1+1": 92, "007": 72, "MAR1": 55, "Pumpe-é": 45, "new": 5}
"""Of lives that would last 100 h."""


@pytest.fixture
async def advised():
    fleets = {"pumps": PUMPS, "plain": {"signals": PUMPS["signals"]}}
    config = parse_config({"http": {"listen": "127.0.0.1:0"}, "fleets": fleets})
    monitor, engine = Monitor(config), Engine(config.fleet("pumps"), fitted()[1])

    async def traces(fleet, asset):
        return engine.trace(asset, with_reasons=True)

    async with monitor.serving(), aiohttp.ClientSession() as session:
        watched = Watched(config, monitor, session)
        watched.engines["pumps"], monitor.traces = engine, traces
        monitor.set_model(engine)
        for asset, age in (AGES | {"gone": 97}).items():
            wear = 1 + 6 * (np.arange(age) / 100) ** 1.3 + np.random.default_rng(age).normal(0, 0.05, age)
            events = [0] * (age - 1) + [Event.REPLACEMENT if asset == "gone" else 0]
            monitor.observe(engine.step(series(wear, events=events, asset=asset)), age)
        yield watched


async def test_the_plan_and_the_metrics_tell_the_same_as_the_assets(advised):
    assets = {it["asset"]: it["advice"] for it in (await advised.json("api/assets"))["assets"]}
    assert [name for name, it in assets.items() if it and it["action"] == "replace"] == [HOSTILE, "=1+1"]
    assert assets["gone"] is None and assets["007"]["in"] == pytest.approx(15, abs=5)
    [plan] = (await advised.json("api/plan"))["plans"]
    assert [it["asset"] for it in plan["due"]] == list(AGES)[:5]
    assert [it["period"] for it in plan["due"]] == [assets[it["asset"]]["in"] // 10 + 1 for it in plan["due"]]
    assert plan["periods"][0]["failures"]["expected"] == pytest.approx(2, abs=0.5)
    assert plan["periods"][-1]["spares"]["low"] <= 5 <= plan["periods"][-1]["spares"]["high"]
    assert await advised.series("plan_spares", "period", estimate="expected") == {
        str(number): period["spares"]["expected"] for number, period in enumerate(plan["periods"], 1)
    }
    assert await advised.series("assets_to_replace", "fleet") == {"pumps": 2}
    assert await advised.series("asset_replace_advised") == {name: age > 90 for name, age in AGES.items()}
    assert (await advised.series("asset_due_seconds"))["007"] == pytest.approx(3600 * assets["007"]["in"])


async def test_a_restart_keeps_the_advice_and_the_plan(advised):
    before, engine = await advised.json("api/plan"), advised.engines["pumps"]
    advised.monitor.forget("pumps", engine.assets)
    advised.monitor.show_restored("pumps", {asset: engine.trace(asset) for asset in engine.assets})
    assert (await advised.json("api/plan"))["plans"][0]["periods"] == before["plans"][0]["periods"]
    assert await advised.series("assets_to_replace", "fleet") == {"pumps": 2}


async def test_ids_stay_text_in_the_csv(advised):
    async def rows(route, **query):
        return list(
            csv.DictReader(io.StringIO((await advised.text(route, **query))[1].removeprefix("\ufeff")))
        )

    due = await rows("api/plan.csv")
    assert [row["asset"] for row in due] == [f"'{HOSTILE}", "'=1+1", "'007", "'MAR1", "Pumpe-é"]
    periods = await rows("api/plan-periods.csv", period="40", periods="3")
    assert [(float(row["end"]), row["due"]) for row in periods] == [(40, "4"), (80, "1"), (120, "1")]


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ({"fleet": "plain"}, 404, "needs `maintenance`"),
        ({"period": "0"}, 400, "period must be a number above 0"),
        ({"period": "nan"}, 400, "period must be a number above 0"),
        ({"periods": "61"}, 400, "periods must be"),
    ],
)
async def test_a_bad_query_for_a_plan_is_named(advised, query, status, cause):
    answer = await advised.text("api/plan", **query)
    assert answer[0] == status and cause in answer[1]


@pytest.mark.parametrize("width", [1280, 360])
async def test_the_page_shows_the_advice_its_reasons_and_the_plan(advised, browser, width):  # noqa: F811
    reasons = (await advised.json("api/asset", fleet="pumps", asset=HOSTILE))["reasons"]

    def look():
        browser.open(advised.monitor.url, width)
        browser.wait_for("document.querySelectorAll('#plan tbody tr').length === 6")
        assert browser.texts("td.advice")[:2] == ["replace", "replace"]
        assert browser.texts("dd")[0] == "Replace now"
        assert browser.texts(".reasons li") == reasons["text"]
        assert len(browser.texts("path.past")) == len(reasons["similar"]) == 3
        assert browser.texts("#plan tbody a")[:2] == [HOSTILE, "=1+1"]
        browser.type("#period", "40\n")
        browser.wait_for("document.querySelector('#plan td').textContent === '0–40 h'")
        assert browser.evaluate("document.querySelector('[data-route]').search") == "?fleet=pumps&period=40"
        seen = browser.evaluate(
            "[document.documentElement.scrollWidth, document.title, document.images.length]"
        )
        assert seen == [width, "streamrul", 0]
        assert browser.errors() == []

    await asyncio.to_thread(look)
