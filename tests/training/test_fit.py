import numpy as np
import pytest

from streamrul.cli.fit import _weaknesses
from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.evaluation.backtest import coverage_of, error_of, predict
from streamrul.evaluation.risk import outcomes_of, score_risk
from streamrul.records import Event, Flag, Readings
from streamrul.training.fit import fit_fleet
from streamrul.training.history import segment
from streamrul_simulators import simulate
from tests.fleets import fitted, make_fleet, make_readings, series

LIVE = make_readings(30, 9)


def test_the_default_beats_age_alone_and_knows_its_error():
    fleet, model = fitted()
    lives = predict(fleet, model, [LIVE])
    assert error_of(lives) < 0.4 * error_of(predict(*fitted("lifetime"), [LIVE]))
    assert model.summary["error"] == pytest.approx(error_of(lives), rel=0.5)
    assert 0.7 < coverage_of(lives) < 0.95
    weights = np.concatenate([life.weights for life in lives])
    np.testing.assert_allclose(weights.sum(1), 1)
    assert weights.std(0).max() > 0.01


@pytest.mark.parametrize("lives", [1, 3])
def test_a_few_lives_are_better_than_none(lives):
    fleet = make_fleet()
    found = predict(fleet, fit_fleet(fleet, [make_readings(lives, 0)]), [LIVE])
    assert error_of(found) < error_of(predict(fleet, None, [LIVE]))
    assert coverage_of(found) > 0.6


@pytest.mark.parametrize("until", [70, 92])
@pytest.mark.slow
def test_censored_lives_keep_long_lives_from_looking_short(until):
    fleet, history = make_fleet(), make_readings(30, 1)
    model = fit_fleet(fleet, [history.take(history.time < until)])
    assert model.summary["failures"] < 12
    longest = sorted(predict(fleet, model, [LIVE]), key=lambda life: life.duration)[-10:]
    ratios = [life.median[30] / life.true_rul[30] for life in longest]
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def sensors_in_regimes(assets, seed):
    random, parts = np.random.default_rng(seed), []
    for asset in range(assets):
        duration = int(random.uniform(60, 140))
        regime = random.integers(3, size=duration)
        wear = np.linspace(0, 1, duration)[:, None] ** 2
        noise = random.normal(0, 0.1, (duration, 5))
        sensors = np.array([100, 500, 220])[regime, None] + np.array([1, 5, 2])[regime, None] * (
            wear * [1, -1, 0.5, 0, 0] + noise
        )
        sensors[:, 4] = 7.0
        events = np.where(np.arange(duration) == duration - 1, Event.FAILURE, 0)
        parts.append(
            Readings.of(
                [f"e{asset}"] * duration,
                np.arange(duration),
                np.column_stack([regime * 10.0, sensors]),
                events,
            )
        )
    return parts


def test_a_health_index_is_learned_across_regimes():
    fleet = parse_fleet(
        "engines", {"signals": {"speed": {"role": "condition"}} | {name: {} for name in "abcde"}}
    )
    model = fit_fleet(fleet, sensors_in_regimes(15, 0))
    assert (model.summary["regimes"], model.summary["health_index"]) == (3, True)
    (live,) = sensors_in_regimes(1, 1)
    health = Engine(fleet, model).step(live).indicator
    assert np.abs(health - np.linspace(0, 1, len(live)) ** 2).mean() < 0.08
    assert (
        error_of(predict(fleet, model, sensors_in_regimes(10, 2)))
        < 0.5 * model.summary["candidates"]["lifetime"]
    )


def test_temperature_is_compensated():
    random, parts = np.random.default_rng(0), []
    ages = np.arange(100.0)
    for asset in range(21):
        celsius = random.uniform(20, 90, 100)
        esr = 2 ** (ages / 110) * (0.08 + 0.04 * np.exp(-celsius / 30)) + random.normal(0, 0.0003, 100)
        parts.append(Readings.of([f"c{asset}"] * 100, ages, np.column_stack([esr, celsius])))
    fleet = parse_fleet("capacitors", {"preset": "capacitor", "members": {"trend": {}}})
    normalised = Engine(fleet, fit_fleet(fleet, parts[:-1])).step(parts[-1]).indicator
    np.testing.assert_allclose(normalised, 2 ** (ages / 110), rtol=0.02)


@pytest.mark.parametrize(
    ("wear", "events", "expected"),
    [
        (np.linspace(1, 5, 41), None, (40, False)),
        (np.linspace(1, 7.05, 41), None, (40, True)),
        (np.linspace(1, 9.2, 41), None, (30, True)),
        (np.r_[np.linspace(1, 5, 40), 50], None, (40, False)),
        (np.linspace(1, 5, 41), [0] * 40 + [Event.FAILURE], (40, True)),
        (np.linspace(1, 5, 41), [0] * 40 + [Event.REPLACEMENT], (40, False)),
    ],
    ids=["stops early", "stops past the limit", "runs on", "stops on a spike", "failure", "replacement"],
)
def test_how_a_past_life_ended(wear, events, expected):
    (life,) = segment(make_fleet(), [series(wear, events=events)]).lives
    assert (life.duration, life.failed) == expected
    assert life.ticks.age[-1] <= life.duration


@pytest.mark.parametrize(
    ("keys", "history", "message"),
    [
        ({}, [], "no readings"),
        ({}, [series([1.0])], "two readings"),
        ({}, [series(np.linspace(1, 5, 40), np.r_[0:20, 0:20] + 100)], "time must keep rising"),
        ({"members": {"lifetime": {}}}, [series([1, 2, 3])], "members.lifetime cannot learn .* failure"),
        (
            {"members": {"trend": {"signal": "waer"}}},
            [series([1, 2, 3])],
            "members.trend: .* did you mean 'wear'",
        ),
        ({"fusion": {"method": "swiching"}}, [series([1, 2, 3])], "did you mean 'switching'"),
        ({"signals": {"wear": {}, "load": {}}}, [series([1, 2, 3])], "no failure event"),
    ],
)
def test_what_cannot_be_fitted_says_why(keys, history, message):
    with pytest.raises(InputError, match=message):
        fit_fleet(make_fleet(**keys), history)


def drives(count, seed):
    """Monthly counts. One drive in thirty fails, most of them soon after the count first rises."""
    random, parts = np.random.default_rng(seed), []
    for asset in range(count):
        errors = np.cumsum(random.random(12) < 0.003)
        fatal = np.flatnonzero(random.random(12) < np.where(errors, 0.3, 0.0005))
        months = fatal[0] + 1 if len(fatal) else 12
        times = np.r_[np.arange(months), months - random.uniform(0.05, 0.95)] * 30
        events = np.r_[np.zeros(months), Event.FAILURE if len(fatal) else Event.REPLACEMENT]
        parts.append(
            (np.full(months + 1, f"d{asset}"), times, np.r_[errors[:months], np.nan][:, None], events)
        )
    return [Readings.of(*(np.concatenate(column).tolist() for column in zip(*parts, strict=True)))]


@pytest.mark.slow
def test_rare_failures_are_predicted_at_their_rate():
    fleet = parse_fleet("drives", {"time_unit": "d", "horizons": [30], "signals": {"errors": {}}})
    model = fit_fleet(fleet, drives(1500, 0))
    scores = score_risk(outcomes_of(predict(fleet, model, drives(1500, 1), censored=True), 0, 30))
    assert 0.6 < scores["ratio"] < 1.5
    assert scores["brier_skill"] > 0.1
    assert not model.has_few_failures


def test_a_thin_history_is_flagged():
    assert (Engine(*fitted()).step(LIVE).flags & Flag.FEW_FAILURES).all()


def test_weight_leaves_a_symptom_that_drifts_from_the_indicator():
    members = {name: {"kind": "particles", "signal": name} for name in ("soh", "voltage")}
    fleet = parse_fleet("stacks", {"preset": "fuel-cell", "select": False, "members": members})
    past, new = (simulate("fuel-cell", 20, seed, interval=5) for seed in (0, 1))
    model, sound, drifting = (
        fit_fleet(fleet, [past.readings(fleet)]),
        new.readings(fleet),
        new.readings(fleet),
    )
    drifting.values[:, 0] += 0.5 * drifting.time / 1000
    lives = predict(fleet, model, [drifting], true_rul=new.true_rul)
    assert error_of(lives) < 1.3 * error_of(lives, "soh") < 0.6 * error_of(lives, "voltage")
    for readings, (least, most), flagged in ((sound, (0.2, 0.8), 0), (drifting, (0, 0.05), 1)):
        updates = Engine(fleet, model).step(readings)
        late = (updates.time > 600) & (updates.time < 750)
        assert least < updates.weights[late, updates.member_names.index("voltage")].mean() < most
        assert np.mean(updates.flags[late] & Flag.UNFAMILIAR > 0) == pytest.approx(flagged, abs=0.2)


def test_fit_warns_where_the_signals_say_nothing():
    fleet, history = (
        make_fleet(signals={"wear": {}, "load": {}}, members={"hazard": {}}),
        make_readings(25, 0),
    )
    history.values[:] = np.random.default_rng(0).normal(size=history.values.shape)
    assert any("age alone" in line for line in _weaknesses(fit_fleet(fleet, [history]).summary))
    assert not any("age alone" in line for line in _weaknesses(fitted()[1].summary))
