import numpy as np
import pytest

from streamrul.conditioning.spikes import HAMPEL, hampel


def run(values, size=7, least=0.0):
    state, window, scratch = np.zeros(1, HAMPEL), np.zeros(size), np.zeros(size)
    results, noises = [], []
    for value in values:
        noises.append(state["noise"][0])
        results.append(hampel(state[0], window, scratch, value, 4.5, least))
    return np.array(results), np.array(noises)


def test_matches_the_textbook_filter_but_for_its_two_guards():
    values = np.random.default_rng(0).normal(0, 2, 2000) + 0.01 * np.arange(2000)
    values[20::37] += 40
    results, noises = run(values)
    accepted = values[6]
    for at in range(7, len(values)):
        median = np.median(values[at - 7 : at])
        scale = max(1.4826 * np.median(np.abs(values[at - 7 : at] - median)), noises[at])
        is_spike = abs(values[at] - median) > 4.5 * scale and abs(values[at] - accepted) > 4.5 * noises[at]
        assert results[at] == (median if is_spike else values[at])
        accepted = accepted if is_spike else values[at]
    assert (results[20::37] != values[20::37]).all()


def test_noise_is_estimated_under_a_trend():
    values = np.random.default_rng(1).normal(0, 2, 3000) + 5.0 * np.arange(3000)
    assert run(values)[1][100:].mean() == pytest.approx(2, rel=0.05)


def test_a_change_of_level_gets_through_after_two_readings():
    assert run([1.0] * 10 + [5.0] * 10)[0].tolist() == [1.0] * 12 + [5.0] * 8


def test_two_spikes_do_not_let_a_third_through():
    assert run([1.0] * 10 + [9.0, 9.0, 1.0, 9.0, 1.0])[0].tolist() == [1.0] * 15


def test_a_sparse_random_walk_with_drift_is_left_alone():
    walks = np.random.default_rng(2).gamma(10, 0.0015, (200, 12)).cumsum(1)
    assert np.mean([run(walk)[0] != walk for walk in walks]) < 0.005


def test_a_coarse_sensors_steps_are_no_spikes():
    stairs = np.repeat(0.1 * np.arange(20), 10)
    assert run(stairs, least=0.15)[0].tolist() == stairs.tolist() != run(stairs)[0].tolist()


def test_a_window_of_zero_turns_it_off():
    values = [1.0] * 10 + [99.0]
    assert run(values, size=0)[0].tolist() == values
