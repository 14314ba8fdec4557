import numpy as np
import pytest

from streamrul.arrays import allocate
from streamrul.members.similarity.percentile import (
    KEPT_CROSSINGS,
    PROFILE_LEVELS,
    extend_profile,
    profiles,
    restart,
    running_layout,
)

TIMES = np.arange(1500.0)


def ramp(noise):
    return -15 + TIMES / 16 + np.random.default_rng(1).normal(0, noise, len(TIMES))


def literal_crossings(heights, level):
    return [
        at + (level - heights[at]) / (heights[at + 1] - heights[at])
        for at in range(len(heights) - 1)
        if heights[at] < level <= heights[at + 1]
    ]


def run(heights, patience):
    """The running profile, and how many readings had been seen when each level joined it."""
    track, levels, crossings, profile = (array[0] for array in allocate(running_layout(), 1).values())
    restart(track, levels)
    seen = []
    for at, height in enumerate(heights):
        extend_profile(track, levels, crossings, profile, TIMES[at], height, patience)
        seen += [at + 1] * (track["settled"] - len(seen))
    return profile[: len(seen)], seen


def test_profiles_match_equations_2_to_4():
    heights, wanted = ramp(3.0), np.array([1.0, 20.0, 50.0, 100.0])
    crossings = [literal_crossings(heights, level) for level in range(PROFILE_LEVELS)]
    for percentile, profile in zip(wanted, profiles(TIMES, heights, wanted), strict=True):
        expected = []
        for times in crossings:
            time = np.interp(percentile, 100 * (np.arange(1, len(times) + 1) - 0.5) / len(times), times)
            expected.append(time if time > np.nanmax([-1, *expected]) else np.nan)
        assert profile == pytest.approx(expected, nan_ok=True)


def test_the_running_profile_is_the_median_of_the_crossings_seen_so_far():
    heights = ramp(0.8)
    profile, seen = run(heights, 4.0)
    crossings = [literal_crossings(heights[:count], level) for level, count in enumerate(seen)]
    assert len(seen) == PROFILE_LEVELS and 5 < max(map(len, crossings)) <= KEPT_CROSSINGS
    kept = np.isfinite(profile)
    assert kept.mean() > 0.9
    assert profile[kept] == pytest.approx(np.array([np.median(times) for times in crossings])[kept], abs=1e-3)


def test_with_thinned_crossings_it_stays_close_to_the_profile_made_with_hindsight():
    heights = ramp(4.0)
    profile, _ = run(heights, 10.0)
    hindsight = profiles(TIMES, heights, np.array([50.0]))[0]
    assert (np.diff(profile[np.isfinite(profile)]) > 0).all()
    assert np.nanmean(np.abs(profile - hindsight)) < 16  # one level's worth of time; the noise is four


def test_a_clean_signal_is_followed_without_delay_from_where_it_starts():
    profile, seen = run(2.5 + TIMES[:5], 1.0)
    assert profile == pytest.approx([np.nan] * 3 + [0.5, 1.5, 2.5, 3.5], nan_ok=True)
    assert seen == [1, 1, 1, 2, 3, 4, 5]
