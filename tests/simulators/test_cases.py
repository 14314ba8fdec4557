"""Each simulator against the closed forms that its equations imply."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from streamrul.errors import InputError
from streamrul_simulators import capacitor, crack_pairs, fuel_cell, simulate


def with_truth(case, assets, **options):
    simulation = simulate(case, assets, 1, **options)
    return simulation.frame.hstack(simulation.truth)


def is_normal(residuals, deviation):
    return stats.kstest(np.asarray(residuals) / np.asarray(deviation), "norm").pvalue > 0.001


def test_capacitor_life_follows_arrhenius():
    # exp(0.5 eV / k × (1 / 348.15 K - 1 / 358.15 K)) = 1.5926
    assert capacitor.life_at(np.array([85.0, 75.0])) == pytest.approx([15_000, 23_888], rel=1e-3)


def test_capacitor_fails_when_its_temperatures_have_used_up_one_life():
    frame = with_truth("capacitor", 40).drop_nulls("esr")
    lives = frame.partition_by("asset")
    used = [(100 / capacitor.life_at(life["temperature"].to_numpy())).sum() for life in lives]
    assert np.mean(used) == pytest.approx(1, abs=0.015)
    # The process noise: 0.0002 × √(14,500 h × mean(1 / x²) = 0.54), over ln 2.
    assert np.std(used) == pytest.approx(0.0255, rel=0.3)
    expected = frame["true_normalised_esr"] * (0.08 + 0.04 * np.exp(-frame["temperature"] / 30))
    assert is_normal(frame["esr"] - expected, 0.002)


def test_filter_is_flat_and_then_grows_exponentially_with_a_wander():
    for life in with_truth("filter", 12).partition_by("asset"):
        true = life["true_dp"].to_numpy()
        onset = np.flatnonzero(true != 0.2)[0] - 1
        assert 10 <= onset / 60 <= 40
        assert true[-1] >= 2.4 > true[:-1].max()
        assert np.diff(np.log(true[onset:])).std() * np.sqrt(60) == pytest.approx(0.015, rel=0.06)


def test_filter_sensor_has_noise_spikes_and_missing_readings():
    frame = with_truth("filter", 12)
    ratio = (frame["dp"] / frame["true_dp"]).drop_nulls().to_numpy()
    assert frame["dp"].null_count() / len(frame) == pytest.approx(0.02, rel=0.1)
    assert (ratio > 1.2).mean() == pytest.approx(0.005, rel=0.2)
    assert is_normal(ratio[ratio < 1.2] - 1, 0.02)


def test_filter_is_a_sawtooth_without_events_at_any_rate():
    minutes, seconds = (simulate("filter", 1, 3, lives=2, interval=1 / count) for count in (60, 3600))
    assert minutes.frame["event"].null_count() == len(minutes.frame)
    assert (minutes.truth["true_dp"].diff() < -2).sum() == 1
    assert np.diff(seconds.frame["time"]) == pytest.approx(1 / 3600, rel=1e-6)
    assert seconds.lives["failure"][0] == minutes.lives["failure"][0]


def powers(frame):
    middles = [life.row(len(life) // 2, named=True) for life in frame.partition_by("asset")]
    return [
        np.log((at["true_hi"] + 12) / 40) / np.log(at["time"] / (at["time"] + at["true_rul"]))
        for at in middles
    ]


def test_indicator_draws_its_length_and_power():
    frame = with_truth("indicator", 100)
    ends = frame.filter(event="failure")
    assert is_normal(ends["time"] - 1850, 100)
    assert (ends["true_hi"] == 28).all()
    assert is_normal(frame["hi"] - frame["true_hi"], 3)
    assert stats.kstest(powers(frame), stats.uniform(1.6, 1).cdf).pvalue > 0.001


@pytest.mark.parametrize(("scenario", "power"), [("reference", 2.1), ("slow-fast", 2.6)])
def test_indicator_scenarios(scenario, power):
    assert powers(with_truth("indicator", 3, scenario=scenario)) == pytest.approx([power] * 3)


@pytest.mark.parametrize(("variance", "scale"), [("low", 2.5e-4), ("medium", 1.5e-3), ("high", 5e-3)])
def test_fuel_cell_degradation_has_the_gamma_moments(variance, scale):
    random, options = np.random.default_rng(0), fuel_cell.FuelCellOptions(variance=variance)
    at_1000_hours = np.array([fuel_cell.degradations(random, options)[0][1000] for _ in range(400)])
    assert at_1000_hours.mean() == pytest.approx(0.15, rel=0.03)
    # α β² t, and 5% on each of α and β.
    assert at_1000_hours.var() == pytest.approx(0.15 * scale + 2 * (0.05 * 0.15) ** 2, rel=0.2)


@pytest.mark.parametrize("rho", [0, 0.45, fuel_cell.MAX_RHO])
def test_trivariate_reduction_gives_the_correlation(rho):
    random, options = np.random.default_rng(0), fuel_cell.FuelCellOptions(approach=2, variance="low", rho=rho)
    steps = np.hstack([np.diff(fuel_cell.degradations(random, options)) for _ in range(20)])
    assert np.corrcoef(steps)[0, 1] == pytest.approx(rho, abs=0.02)
    assert steps[1].mean() / steps[0].mean() == pytest.approx(0.5 / 0.6, rel=0.02)


def test_stack_voltage_by_hand():
    # 5 × (0.9 - 0.275 × 0.7 - 0.03 ln 140 - 3e-5 e^5.6)
    assert fuel_cell.stack_voltage(np.array(0.7), np.array(0.1)) == pytest.approx(2.75569, abs=1e-5)


def test_fuel_cell_sensors():
    frame = with_truth("fuel-cell", 40, current=True)
    expected = fuel_cell.stack_voltage(frame["current"].to_numpy(), frame["true_soh"].to_numpy())
    assert is_normal(frame["voltage"] - expected, 0.05)
    tests = frame.drop_nulls("soh")
    assert (tests["time"] % 100 == 0).all()
    assert is_normal(tests["soh"] - tests["true_soh"], 0.002)
    current = frame.sort("asset", "time")["current"].to_numpy()
    assert (current.mean(), current.std()) == pytest.approx((0.7, 0.035), rel=0.05)
    assert np.corrcoef(current[1:], current[:-1])[0, 1] == pytest.approx(0.95, abs=0.01)
    assert simulate("fuel-cell", 40, 1).frame.equals(frame.select("asset", "time", "voltage", "soh", "event"))


def test_crack_life_is_a_first_passage_time():
    lives = simulate("crack", 400, 1).lives["failure"].to_numpy()
    distance = 6.5 + 0.583 * 0.116  # a walk in steps overshoots its barrier by this much
    shape = (distance / 0.116) ** 2
    assert stats.kstest(lives, stats.invgauss(distance / 0.045 / shape, scale=shape).cdf).pvalue > 0.001


def test_crack_measurements_and_pairs():
    pairs = crack_pairs(1000, seed=2)
    assert pairs[:, 0].min() < 0.5 < 6.5 < pairs[:, 0].max()
    for state, measured in (
        pairs.T,
        with_truth("crack", 50).select(pl.col("true_depth", "depth")).to_numpy().T,
    ):
        assert is_normal(measured - state - 0.25, -(state**2) / 120 + state / 10 + 0.5)


@pytest.mark.parametrize(
    ("case", "options", "cause"),
    [
        ("fuelcell", {}, "did you mean 'fuel-cell'"),
        ("crack", {"intervall": 10}, "did you mean 'interval'"),
        ("crack", {"interval": 0.5}, "crack.interval"),
        ("filter", {"interval": 1e-6}, "filter.interval"),
        ("fuel-cell", {"rho": 0.5}, "needs approach 2"),
        ("fuel-cell", {"approach": 2, "rho": 0.95}, "fuel-cell.rho"),
        ("indicator", {"gaps": 2}, "indicator.gaps"),
    ],
)
def test_bad_options_are_named(case, options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(case, 1, 0, **options)
