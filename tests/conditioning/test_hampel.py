import numpy as np
import pytest

from streamrul.conditioning.hampel import HAMPEL, hampel


def run(values, size=7):
    state, window, scratch = np.zeros(1, HAMPEL), np.zeros(size), np.zeros(size)
    results, noises = [], []
    for value in values:
        noises.append(state["noise"][0])
        results.append(hampel(state[0], window, scratch, value, 4.5))
    return np.array(results), np.array(noises)


def test_matches_the_textbook_filter_with_a_noise_floor():
    values = np.random.default_rng(0).normal(0, 2, 2000) + 0.01 * np.arange(2000)
    values[20::37] += 40
    results, noises = run(values)
    for at in range(7, len(values)):
        median = np.median(values[at - 7 : at])
        scale = max(1.4826 * np.median(np.abs(values[at - 7 : at] - median)), noises[at])
        assert results[at] == (median if abs(values[at] - median) > 4.5 * scale else values[at])
    assert (results[20::37] != values[20::37]).all()


def test_noise_is_estimated_under_a_trend():
    values = np.random.default_rng(1).normal(0, 2, 3000) + 5.0 * np.arange(3000)
    assert run(values)[1][100:].mean() == pytest.approx(2, rel=0.05)


def test_a_change_of_level_gets_through_after_two_readings():
    assert run([1.0] * 10 + [5.0] * 10)[0].tolist() == [1.0] * 12 + [5.0] * 8


def test_two_spikes_do_not_let_a_third_through():
    assert run([1.0] * 10 + [9.0, 9.0, 1.0, 9.0, 1.0])[0].tolist() == [1.0] * 15


def test_a_window_of_zero_turns_it_off():
    values = [1.0] * 10 + [99.0]
    assert run(values, size=0)[0].tolist() == values
