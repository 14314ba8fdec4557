import numpy as np
import pytest

from streamrul.config.fleet import Running
from streamrul.engine.engine import Engine
from streamrul.engine.usage import FleetUse
from streamrul.evaluation.backtest import error_of, predict
from streamrul.records import Event, Flag
from streamrul.training.fit import fit_fleet
from streamrul.training.recorded import recorded
from streamrul.training.stops import find_running
from streamrul.training.survey import survey
from tests.conditioning.plant import in_shifts, wearing, with_load
from tests.fleets import make_fleet, series

FLEET = make_fleet(members={"trend": {}, "lifetime": {}})


def history(make, lives=6):
    batches = [make(wearing(200, seed)) for seed in range(lives)]
    for seed, batch in enumerate(batches):
        batch.assets[:] = [str(seed)] * len(batch)
        batch.event[np.argmax(batch.values[:, 0] == wearing(200, seed)[-1]) or -1] = Event.FAILURE
    return [batch.take(slice(np.argmax(batch.event) + 1)) for batch in batches]


def held_in_stops(wear):
    readings, runs = in_shifts(wear)
    readings.values[:, 0] = wear[np.cumsum(runs) - 1]
    return readings


def silent_in_stops(wear):
    readings, runs = in_shifts(wear)
    return readings.take(runs)


@pytest.mark.parametrize("make", [lambda wear: in_shifts(wear)[0], held_in_stops, silent_in_stops])
def test_stops_are_found_and_lives_are_in_running_time(make):
    found = survey(FLEET, history(make))
    assert [life.duration for life in found.segmented.lives] == [199] * 6
    assert found.segmented.elapsed == [295] * 6
    run, stop, _ = FleetUse.of(found.arrays["running/use"])
    assert (run.mean, stop.mean) == pytest.approx((16, 8), rel=0.05)
    assert "72 stops took 33% of the time; ages are in running time" in found.summary["found"]
    assert not found.summary["doubts"]


def test_the_rule_that_was_found_serves_live_and_back_tests_are_on_the_clock():
    model = fit_fleet(FLEET, history(lambda wear: in_shifts(wear)[0]))
    assert 'running = { signal = "load", above = 49 }' in model.summary["found"][0]
    live = history(lambda wear: in_shifts(wear, on=12, off=12)[0], 1)
    updates = Engine(FLEET, model).step(live[0])
    assert (updates.flags & Flag.STOPPED).any() and updates.running is not None
    (life,) = predict(FLEET, model, live)
    assert life.duration == live[0].time[-1] and error_of([life]) < 0.2


def test_a_programme_number_can_tell_the_stops():
    def make(wear):
        readings, runs = in_shifts(wear, idle=np.nan)
        readings.values[:, 1] = np.where(runs, np.where(readings.time % 48 < 5, 11, 10), 21)
        return readings

    assert find_running(FLEET, recorded(FLEET, history(make))) == Running(signal="load", equals=(10, 11))


@pytest.mark.parametrize(
    "load",
    [
        np.random.default_rng(0).choice([0.0, 10, 42], 200),
        np.arange(200) // 20 % 2 * 100.0,
        np.minimum(np.arange(200), 9),
    ],
    ids=["regimes", "a mode in which wear goes on", "start-up"],
)
def test_a_condition_at_zero_need_not_be_a_stop(load):
    assert find_running(FLEET, recorded(FLEET, history(lambda wear: with_load(wear, load)))) is None


@pytest.mark.parametrize(
    "times",
    [np.flatnonzero(np.arange(300) % 24 < 16)[:200], np.cumsum(np.geomspace(30, 0.5, 200))],
    ids=["outages", "read at equal steps of wear"],
)
def test_gaps_in_which_wear_goes_on_are_no_stops(times):
    wear = (lambda wear: wear) if times[0] else (lambda wear: wear + 0.02 * times - 0.03 * np.arange(200))
    found = survey(FLEET, history(lambda each: series(wear(each), times)))
    assert found.arrays["running/gap_odds"] < 0 and found.segmented.tally.stops == 0


@pytest.mark.parametrize("faulty", [1, 6], ids=["in one life", "in all"])
def test_what_was_set_aside_is_told_and_too_much_of_it_warned_of(faulty):
    batches = history(series)
    for batch in batches[:faulty]:
        batch.values[20:25, 0], batch.values[60:130, 0] = -9999, batch.values[60, 0]
    found = survey(FLEET, batches)
    assert [life.duration for life in found.segmented.lives] == [199] * 6
    assert f"wear was not trusted: {5 * faulty} implausible, " in found.summary["found"][0]
    assert "frozen" in found.summary["found"][0]
    assert ["wear was not trusted at 3" in doubt for doubt in found.summary["doubts"]] == [True] * (
        faulty == 6
    )


def test_many_short_lives_that_no_event_ends_are_warned_of():
    sawtooth = (
        np.concatenate([np.linspace(1, 4, 12) for _ in range(10)]) + wearing(120) - wearing(120, noise=0)
    )
    doubts = survey(FLEET, [series(np.r_[sawtooth, wearing(200)])]).summary["doubts"]
    assert "most of them short and ended by no event" in doubts[0]
