import subprocess
from dataclasses import replace

import numpy as np

from streamrul.records import Fault, Flag, Status
from tests.monitoring.fleets import HOSTILE, needs_promtool, updates_of, watching


@needs_promtool
async def test_promtool_accepts_the_metrics(watched):
    watched.show("pumps", {HOSTILE: 5}, flags=Flag.SENSOR_FAULT, faults=Fault.STEP)
    watched.show("wings", {"wing": 7})
    watched.monitor.reject("pumps", "not_json")
    watched.monitor.set_lag("pumps", 0, 3)
    _, text = await watched.text("metrics")
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, text=True, capture_output=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert "_created" not in text
    assert set(await watched.series("asset_status")) == {HOSTILE, "wing"}


async def test_time_is_in_seconds_and_counts_stay_counts(watched):
    watched.show("pumps", {"pump": 2})
    watched.show("wings", {"wing": 8})
    assert await watched.series("asset_rul_seconds", "percentile") == {"10": 3600, "50": 7200, "90": 14400}
    assert await watched.series("asset_rul_cycles", "percentile") == {"10": 4, "50": 8, "90": 16}
    assert await watched.series("asset_failure_probability", "horizon") == {"24": 0.3, "0.5": 0.1}
    weights = await watched.series("asset_member_weight", "member", asset="wing")
    assert weights == {"trend": 0.75, "twin": 0.25}


async def test_an_asset_with_no_rul_has_no_rul_series(watched):
    watched.show("pumps", {"new": np.nan}, status=Status.WARMING_UP)
    assert await watched.series("asset_status", "status") == {"warming_up": 1}
    assert "NaN" not in (await watched.text("metrics"))[1]


async def test_series_are_capped_and_leave_with_their_asset():
    async with watching(metric_assets=3) as watched:
        watched.show("pumps", {f"p{rul}": rul for rul in range(50, 0, -1)})
        assert set(await watched.series("asset_life_left_ratio")) == {"p1", "p2", "p3"}
        watched.monitor.forget("pumps", ["p2"])
        watched.show("pumps", {"p1": 99})
        assert set(await watched.series("asset_life_left_ratio")) == {"p3", "p4", "p5"}
        assert '"p2"' not in (await watched.text("metrics"))[1]


async def test_failed_and_silent_assets_share_the_cap_with_those_about_to_fail(clock):
    async with watching(metric_assets=10) as watched:
        watched.show("pumps", {"silent": 5000})
        clock.now += 1000
        watched.show("pumps", {f"down{number}": 0 for number in range(20)}, status=Status.FAILED)
        watched.show("pumps", {f"p{rul}": rul for rul in range(1, 50)})
        staleness = await watched.series("asset_staleness_seconds")
        assert staleness == {"silent": 1000, "down0": 0, "down1": 0} | {f"p{rul}": 0 for rul in range(1, 8)}


async def test_fleet_metrics_count_every_asset_whatever_the_cap(clock):
    async with watching(metric_assets=0) as watched:
        watched.show("pumps", {"a": 5, "b": 100}, flags=Flag.UNFAMILIAR)
        clock.now += 30
        watched.show("pumps", {"c": 300}, status=Status.HEALTHY)
        assert await watched.series("asset_status") == {}
        left = await watched.series("fleet_life_left_ratio_bucket", "le", fleet="pumps")
        assert [left[bound] for bound in ("0.02", "0.05", "0.5", "1.0", "+Inf")] == [0, 1, 2, 2, 3]
        stale = await watched.series("fleet_staleness_seconds_bucket", "le", fleet="pumps")
        assert (stale["10.0"], stale["60.0"]) == (1, 3)
        statuses = await watched.series("assets", "status", fleet="pumps")
        assert (statuses["healthy"], statuses["degrading"], statuses["failed"]) == (1, 2, 0)
        assert (await watched.series("assets_flagged", "flag", fleet="pumps"))["unfamiliar"] == 2


async def test_a_bad_sensor_is_named_however_far_its_asset_is_from_failing():
    async with watching(metric_assets=2) as watched:
        watched.show("pumps", {"near": 1}, flags=Flag.STOPPED)
        watched.show("pumps", {"next": 2})
        watched.show(
            "pumps", {"a": 700, "b": 800, "c": 900}, flags=Flag.SENSOR_FAULT, faults=[0, Fault.FROZEN]
        )
        assert await watched.series("asset_stopped") == {"near": 1, "next": 0}
        assert await watched.series("asset_sensor_fault", signal="heat", fault="frozen") == {"a": 1, "b": 1}
        assert await watched.series("sensor_faults", "signal", fault="frozen") == {"heat": 3}
        watched.show("pumps", {"a": 700})
        assert await watched.series("asset_sensor_fault") == {"b": 1, "c": 1}


async def test_the_stream_is_counted(watched):
    monitor = watched.monitor
    monitor.observe(replace(updates_of("pumps", {"a": 1, "b": 2}), duplicates=3), 60, 0.2)
    monitor.observe(updates_of("pumps", {}), 10)
    monitor.reject("pumps", "late", 4)
    monitor.checkpointed(500)
    monitor.reloaded(False)
    for partition, lag in [(0, 7), (1, 9), (1, None), (2, None)]:
        monitor.set_lag("pumps", partition, lag)
    assert await watched.series("readings_total", "fleet") == {"pumps": 70, "wings": 0}
    assert await watched.series("updates_total", "fleet") == {"pumps": 2, "wings": 0}
    assert await watched.series("duplicates_total", "fleet") == {"pumps": 3, "wings": 0}
    assert await watched.series("latency_seconds_sum", "fleet") == {"pumps": 0.2, "wings": 0}
    assert await watched.series("rejected_total", "reason") == {"late": 4}
    assert await watched.series("lag_messages", "partition") == {"0": 7}
    assert await watched.series("state_written_bytes_total") == {None: 500}
    assert await watched.series("last_reload_successful") == await watched.series("ready") == {None: 0}
