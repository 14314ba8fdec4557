import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.records import MARKED_BAD, Event, Fault, Flag, Readings, Status
from streamrul.training.fit import fit_fleet
from tests.conditioning.plant import median, run, wearing, with_load
from tests.fleets import make_fleet, series

COUNTS = {"wear": {"fails_above": 7}, "errors": {}}


def faults(updates):
    return updates.faults[:, 0]


@pytest.mark.parametrize("start", [0, 3, 100])
@pytest.mark.parametrize("value", [-9999, 65535, 999.25, 123456.0, MARKED_BAD, 3e38])
def test_a_bad_value_counts_as_not_measured(value, start):
    wear, left_out = wearing(), wearing()
    wear[start : start + 6], left_out[start : start + 6] = value, np.nan
    found, expected = run(wear), run(left_out)
    assert np.flatnonzero(found.flags & Flag.SENSOR_FAULT).tolist() == list(range(start, start + 6))
    assert faults(found)[start] == (Fault.MARKED_BAD if abs(value) > 1e30 else Fault.IMPLAUSIBLE)
    np.testing.assert_array_equal(found.quantiles[start + 6 :], expected.quantiles[start + 6 :])


@pytest.mark.parametrize("direction", [1, -1])
def test_a_drop_out_to_zero_is_neither_failure_nor_replacement(direction):
    wear = wearing() if direction > 0 else 8 - wearing()
    wear[100:130] = 0.0
    updates = Engine(make_fleet(direction)).step(series(wear))
    assert not updates.life.any() and Status.FAILED not in updates.status
    assert faults(updates)[100:130].all() and not faults(updates)[130:].any()


def test_a_sentinel_that_the_signal_really_passes_is_a_reading():
    wear = np.arange(950.0, 1050.0)
    assert not faults(run(wear, signals={"wear": {"fails_above": 2000}, "load": {}})).any()


def test_values_outside_valid_are_named():
    wear = wearing()
    wear[50:55] = 9.0
    updates = run(wear, signals={"wear": {"fails_above": 7, "valid": [0, 8]}, "load": {}})
    assert set(faults(updates)[50:55]) == {Fault.OUT_OF_RANGE} and Status.FAILED not in updates.status


def test_a_threshold_outside_valid_is_refused():
    with pytest.raises(InputError, match="could never be crossed"):
        make_fleet(signals={"wear": {"fails_above": 7, "valid": [0, 5]}})


def test_a_sensor_is_found_frozen_each_time_and_trusted_again():
    wear = wearing()
    wear[40:70], wear[120:150] = wear[40], wear[120]
    updates = run(wear)
    assert (faults(updates)[np.r_[47:70, 127:150]] == Fault.FROZEN).all()
    assert not faults(updates)[np.r_[:41, 70:121, 150:180]].any()
    width, usual = (np.ptp(each.quantiles[149]) for each in (updates, run(wearing())))
    assert width > usual and median(updates)[149] < median(updates)[127]


def deadband(values, width):
    kept = values.copy()
    for at in range(1, len(kept)):
        kept[at] = kept[at - 1] if abs(values[at] - kept[at - 1]) < width else values[at]
    return kept


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "sensor",
    [np.round, lambda wear: np.round(wear, 1), lambda wear: deadband(wear, 0.3), lambda wear: 0 * wear + 2.5],
    ids=["coarse", "rounded", "deadband", "constant"],
)
def test_a_sensor_that_rests_is_not_frozen(sensor, seed):
    assert not faults(run(sensor(wearing(seed=seed)))).any()


def test_a_history_shows_a_sensor_that_is_frozen_from_its_first_reading():
    fleet = make_fleet(members={"trend": {}})
    model = fit_fleet(fleet, [series(wearing(200, seed), asset=str(seed)) for seed in range(4)])
    assert faults(Engine(fleet, model).step(series(np.full(8, 1.03))))[-1] == Fault.FROZEN


@pytest.mark.parametrize("size", [-0.8, 0.8])
def test_a_step_is_taken_out_until_it_steps_back(size):
    wear = wearing()
    wear[90:140] += size
    updates = run(wear)
    assert (faults(updates)[92:140] == Fault.STEP).all() and not faults(updates)[144:].any()
    np.testing.assert_allclose(updates.indicator[95:140], wearing()[95:140], atol=0.1)
    assert not updates.life.any()


def test_wear_that_comes_in_steps_is_believed_once_it_has_shown_so():
    wear = wearing() * 0.2 + np.repeat(0.9 * np.arange(6), 30)
    updates = run(wear)
    assert not faults(updates)[95:].any()
    np.testing.assert_allclose(updates.indicator[-20:], wear[-20:])


@pytest.mark.parametrize("size", [-2.5, 1.0])
@pytest.mark.parametrize("event_at", [99, 100], ids=["before", "with its first reading"])
def test_a_recalibration_moves_the_readings_and_not_the_rul(size, event_at):
    wear, events = wearing(), np.zeros(180)
    wear[100:] += size
    events[event_at] = Event.RECALIBRATION
    updates = run(wear, events=events)
    assert not updates.life.any() and not faults(updates).any()
    np.testing.assert_allclose(median(updates)[110:], median(run(wearing()))[110:], rtol=0.15)


def test_the_spike_filter_leaves_counts_and_rare_warnings_alone():
    counts = np.zeros(180)
    counts[[60, 120, 121]] = 1, 3, 2
    warnings = counts * 0.7
    for signal in (counts, warnings):
        readings = Readings.of(["a"] * 180, np.arange(180), np.column_stack([wearing(), signal]))
        conditioned = Engine(make_fleet(signals=COUNTS)).condition(readings)[0]
        assert conditioned.ticks.values[:, 1].tolist() == signal.tolist() and not conditioned.faults.any()


def test_a_sensor_that_falls_silent_is_named_and_the_rul_counts_down():
    wear = wearing()
    wear[80:170] = np.nan
    updates = Engine(make_fleet()).step(with_load(wear, np.random.default_rng(0).normal(100, 1, 180)))
    assert np.flatnonzero(faults(updates) == Fault.SILENT).tolist() == list(range(96, 170))
    np.testing.assert_allclose(median(updates)[95] - median(updates)[150], 55, atol=0.5)


def test_a_sparse_signal_is_not_silent_between_its_readings():
    wear = np.where(np.arange(180) % 30, np.nan, wearing())
    load = np.random.default_rng(0).normal(100, 1, 180)
    assert not faults(Engine(make_fleet()).step(with_load(wear, load))).any()
