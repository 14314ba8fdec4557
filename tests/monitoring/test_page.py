import asyncio
from dataclasses import replace

import numpy as np
import pytest

from streamrul.records import Fault, Flag, Readings
from tests.browser import browser  # noqa: F401
from tests.monitoring.fleets import HOSTILE, updates_of, watching

SHOWN = (
    "[...document.querySelectorAll('#assets a')].map(a => a.textContent).join('|') === arguments[0].join('|')"
)
DETAIL = "document.querySelector('#detail h2')?.textContent === arguments[0]"
READINESS = "document.querySelector('#readiness').textContent === arguments[0]"


@pytest.fixture
def page(browser):  # noqa: F811
    """The browser, driven from a thread: the daemon under test needs the event loop."""

    class Page:
        def __getattr__(self, name):
            return lambda *arguments: asyncio.to_thread(getattr(browser, name), *arguments)

    return Page()


def wear_out(watched, rates):
    engine, steps = watched.engines["pumps"], np.arange(60)
    for asset, rate in rates.items():
        values = np.column_stack([rate * steps + 0.02 * (-1) ** steps, np.full(60, 40.0)])
        watched.monitor.observe(engine.step(Readings.of([asset] * 60, steps, values)), 60)

    async def traces(fleet, asset):
        return engine.trace(asset) if asset in engine.assets else None

    watched.monitor.traces = traces


async def test_the_most_urgent_asset_is_charted_with_no_outside_request(watched, page):
    wear_out(watched, {"slow": 0.05, "fast": 0.15, "middle": 0.1})
    await page.open(watched.monitor.url)
    await page.wait_for(SHOWN, ["fast", "middle", "slow"])
    await page.wait_for(DETAIL, "fast")
    assert await page.texts("#detail h3") == ["Remaining life (h)", "wear", "Member weights", "heat"]
    assert await page.texts("text.threshold") == ["fails at 10"]
    assert await page.texts(".legend li") == ["trend 50%", "twin 50%"]
    median = (await watched.json("api/asset", fleet="pumps", asset="fast"))["rul"]["p50"]
    assert (await page.texts("dd"))[0] == f"{median:.3g} h"
    assert await page.evaluate("[...document.querySelectorAll('path')].every(p => p.getBBox().width > 200)")
    await page.click("#detail svg")
    await page.wait_for("/^age [23]\\d: /.test(document.querySelector('.readout').textContent)")
    loaded = await page.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(address.startswith(watched.monitor.url) for address in loaded)
    assert await page.errors() == []


@pytest.mark.parametrize("width", [1280, 360])
async def test_a_hostile_id_stays_text(watched, page, width):
    long = "x" * 250
    wear_out(watched, {"plain": 0.15, HOSTILE: 0.1, long: 0.05})
    await page.open(watched.monitor.url, width)
    await page.wait_for(DETAIL, "plain")
    for row, asset in [(3, long), (2, HOSTILE)]:
        await page.click(f"#assets tr:nth-child({row}) td:nth-child(2)")
        await page.wait_for(DETAIL, asset)
        assert await page.evaluate("document.documentElement.scrollWidth") == width
    await page.open(await page.evaluate("location.href"), width)
    await page.wait_for(DETAIL, HOSTILE)
    await page.type("#search", "<img")
    await page.wait_for(SHOWN, [HOSTILE])
    assert await page.evaluate("[document.title, document.images.length]") == ["streamrul", 0]
    assert await page.errors() == []


async def test_paging_and_picking_a_fleet(watched, page):
    watched.show("pumps", {f"p{rul}": rul for rul in range(1, 23)})
    watched.show("wings", {"wing": 500})
    await page.open(watched.monitor.url)
    await page.wait_for(SHOWN, [f"p{rul}" for rul in range(1, 21)])
    await page.click("#next")
    await page.wait_for(SHOWN, ["p21", "p22", "wing"])
    await page.click(".fleet:nth-child(2)")
    await page.wait_for(SHOWN, ["wing"])
    assert await page.texts("#count") == ["1 – 1 of 1"]


async def test_stops_and_bad_sensors_are_shown_and_can_be_listed(watched, page):
    watched.show("pumps", {"sound": 30})
    watched.show("pumps", {"blind": 20}, flags=Flag.SENSOR_FAULT, faults=[Fault.MARKED_BAD, 0])
    idle = updates_of("pumps", {"idle": 10}, flags=Flag.STOPPED)
    watched.monitor.observe(replace(idle, running=np.arange(8.0)[None]), 1)
    await page.open(watched.monitor.url)
    await page.wait_for(DETAIL, "idle")
    assert await page.texts("#assets .stopped, #assets .fault") == ["stopped", "wear: marked bad"]
    assert await page.texts(".fleet .badge") == ["1 stopped", "1 with a sensor fault"]
    assert (await page.texts("dd"))[:3] == ["10 h", "5 – 20", "4 h"]
    await page.click("option[value=sensor_fault]")
    await page.wait_for(SHOWN, ["blind"])
    await page.click("#assets td:nth-child(2)")
    await page.wait_for(DETAIL, "blind")
    assert await page.texts("#detail .title .badge") == ["degrading", "wear: marked bad"]
    assert await page.errors() == []


async def test_the_page_follows_the_daemon(page):
    async with watching() as watched:
        await page.open(watched.monitor.url)
        await page.wait_for(READINESS, "not ready: starting")
        assert await page.texts("#count") == ["No readings yet."]
        watched.monitor.set_ready(True)
        one_reading = Readings.of(["new"], [0], [[1.0, np.nan]])
        watched.monitor.observe(watched.engines["pumps"].step(one_reading), 1)
        wear_out(watched, {})
        await page.wait_for(DETAIL, "new")
        await page.wait_for(READINESS, "live")
        assert await page.errors() == []
    await page.wait_for(READINESS, "the daemon does not answer")


async def test_a_machines_parts_are_shown_together(page):
    async with watching(topics=["machines"]) as watched:
        watched.show("pumps", {"m1": 40, "m2": 50})
        watched.show("wings", {"m1": 700})
        await page.open(f"{watched.monitor.url}#fleet=pumps&asset=m1")
        await page.wait_for(DETAIL, "m1")
        assert await page.texts(".parts a") == ["pumps40 hdegrading", "wings700 cyclesdegrading"]
        await page.click(".parts a:last-child")
        await page.wait_for("document.querySelector('#detail dd').textContent === '700 cycles'")
        assert len((await watched.json("api/asset", fleet="pumps", asset="m2"))["parts"]) == 1
