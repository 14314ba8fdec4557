import numpy as np
import polars as pl
import pytest

from streamrul.config.load import parse_fleet
from streamrul.training.history import segment
from streamrul_simulators import CASES, simulate

FAULTS = {"gaps": 0.05, "spikes": 0.01, "duplicates": 0.02, "late": 0.02}


@pytest.mark.parametrize("case", CASES)
def test_an_asset_depends_on_the_seed_and_its_number_alone(case):
    few, many = (simulate(case, assets, 7, lives=2, **FAULTS).frame for assets in (2, 4))
    assert many.filter(pl.col("asset").is_in(few["asset"].unique().to_list())).equals(few)
    assert not simulate(case, 2, 8, lives=2, **FAULTS).frame.equals(few)


@pytest.mark.parametrize("case", CASES)
def test_lives_end_at_their_true_failure_however_they_are_sampled(case):
    simulation = simulate(case, 3, 0, lives=2, events=True, interval=7)
    frame, lives = simulation.frame, simulation.lives
    assert frame["time"].is_sorted()
    assert frame.filter(event="failure").sort("asset", "time")["time"].to_list() == lives["failure"].to_list()
    usual = simulate(case, 3, 0, lives=2).lives
    assert list(lives["failure"] - lives["start"]) == pytest.approx(list(usual["failure"] - usual["start"]))
    asked = simulation.true_rul(frame["asset"].to_list(), frame["time"].to_numpy())
    assert asked == pytest.approx(simulation.truth["true_rul"].to_numpy(), abs=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_preset_finds_the_simulated_lives(case):
    fleet, simulation = parse_fleet(case, {"preset": case}), simulate(case, 2, 0, lives=2, events=True)
    found = segment(fleet, [simulation.readings(fleet)]).lives
    assert all(life.failed for life in found)
    durations = simulation.lives["failure"] - simulation.lives["start"]
    assert [life.duration for life in found] == pytest.approx(durations.to_list())


def test_true_rul_is_unknown_outside_the_simulation():
    assert np.isnan(simulate("crack", 1, 0).true_rul(["pump", "crack-0"], [5, -1])).all()


def test_only_the_shortest_lives_are_complete():
    simulation = simulate("capacitor", 25, 0, complete=9)
    lives = simulation.lives.sort("failure")
    assert lives["censored"].to_list() == [False] * 9 + [True] * 16
    assert simulation.frame["event"].drop_nulls().to_list() == ["failure"] * 9
    assert simulation.frame["time"].max() == lives["failure"][8]
    assert lives["failure"].equals(simulate("capacitor", 25, 0).lives["failure"].sort())


def test_a_censored_life_that_has_a_successor_ends_in_a_replacement():
    simulation = simulate("crack", 6, 0, lives=2, complete=2)
    expected = simulation.lives.filter(censored=True, life=0).select("asset", time="end")
    assert len(expected) >= 4
    assert simulation.frame.filter(event="replacement").select("asset", "time").equals(expected)


def test_each_fault_strikes_its_share_and_nothing_else():
    clean = simulate("indicator", 20, 0).frame

    def faulty(fault):
        frame = simulate("indicator", 20, 0, **{fault: 0.1}).frame
        assert frame.filter(event="failure").equals(clean.filter(event="failure"))
        return frame

    gaps = faulty("gaps")
    assert len(gaps) / len(clean) == pytest.approx(0.9, abs=0.02)
    assert gaps.join(clean, ["asset", "time", "hi"], "anti").is_empty()

    duplicates = faulty("duplicates")
    assert len(duplicates) / len(clean) == pytest.approx(1.1, abs=0.01)
    assert duplicates.unique(maintain_order=True).equals(clean)

    jumps = (faulty("spikes")["hi"] - clean["hi"]).abs()
    assert (jumps > 0).mean() == pytest.approx(0.1, abs=0.01)
    assert jumps.filter(jumps > 0).min() > 40

    late = faulty("late")
    behind = late.select((pl.col("time").cum_max() - pl.col("time")).over("asset"))["time"]
    assert (behind > 0).mean() == pytest.approx(0.1, abs=0.01)
    assert behind.max() == 10
    assert late.sort("asset", "time").equals(clean.sort("asset", "time"))
