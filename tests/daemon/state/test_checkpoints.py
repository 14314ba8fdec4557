import numpy as np
import pytest

from streamrul.daemon.state.changelog import RING
from streamrul.daemon.state.checkpoints import Checkpoints


def stream(assets, per_step, steps, snapshot_bytes, seconds_per_step):
    """Assets report in turn. Returns the snapshots taken, and the most steps that a restart would read."""
    checkpoints, saved, longest = Checkpoints(1), 0, 0
    checkpoints.enrol([str(asset) for asset in range(assets)], 1, 0.0)
    for step in range(1, steps + 1):
        numbers, now = (np.arange(per_step) + step * per_step) % assets, step * seconds_per_step
        checkpoints.heard(numbers, checkpoints.next_seq(numbers), step, now)
        checkpoints.worked(per_step, per_step)
        longest = max(longest, step + 1 - checkpoints.oldest_step(step))
        if len(due := checkpoints.due(step, now)):
            saved += len(checkpoints.save(due, step, [bytes(1) * snapshot_bytes] * len(due)))
    return saved, longest


@pytest.mark.parametrize(("snapshot_bytes", "most_recomputed"), [(4000, 640_000), (10_000, 640_000)])
def test_state_stays_below_the_outputs_size_and_recomputing_stays_bounded(snapshot_bytes, most_recomputed):
    saved, longest = stream(10_000, 1250, 1500, snapshot_bytes, 0.125)
    assert saved * snapshot_bytes < 1.2 * 250 * 1250 * 1500
    assert longest * 1250 < most_recomputed


def test_a_slow_fleet_is_saved_within_minutes():
    assert stream(50, 1, 200, 4000, 10.0)[1] * 10.0 < 330


def test_no_needed_step_is_ever_overwritten():
    assert stream(5, 1, 2 * RING, 4000, 0.0)[1] < RING


def test_a_number_is_reused_without_its_past():
    checkpoints = Checkpoints(1)
    checkpoints.enrol(["a", "b"], 1, 0.0)
    assert checkpoints.number_updates(
        checkpoints.numbers_of(["b", "a", "b"]), np.array([7, 0, 8])
    ).tolist() == [0, 0, 1]
    checkpoints.remove(["b"])
    [record] = checkpoints.enrol(["c"], 9, 0.0)
    assert (record.number, record.next_seq) == (1, 0)
    assert checkpoints.lacks(np.array([1, 1, -1, 99]), np.array([8, 9, 9, 9])).tolist() == [
        False,
        True,
        False,
        False,
    ]
