import numpy as np
import polars as pl
import pytest

from streamrul.config.load import parse_fleet
from streamrul.errors import InputError
from streamrul.records import MARKED_BAD
from streamrul_simulators import CASES, simulate
from streamrul_simulators.plant import left_out
from streamrul_simulators.troubles import TROUBLES

EVERYTHING = {"stops": "random", "counter": True, "trouble": (*TROUBLES, "repair"), "late": 0.02}


def rows_of(case, assets=3, **options):
    simulation = simulate(case, assets, 0, **options)
    return simulation.frame.hstack(simulation.truth)


def preset(case):
    return parse_fleet(case, {"preset": case})


@pytest.mark.parametrize("case", CASES)
def test_everything_at_once_is_seeded_by_asset_and_keeps_its_truth(case):
    few, many = (simulate(case, assets, 7, lives=2, **EVERYTHING) for assets in (1, 2))
    assert many.frame.filter(asset=few.frame["asset"][0]).equals(few.frame)
    asked = many.true_rul(many.frame["asset"].to_list(), many.truth["true_time"].to_numpy())
    assert asked == pytest.approx(many.truth["true_rul"].to_numpy(), abs=1e-6)


@pytest.mark.parametrize("stops", ["shifts", "weekends", "random"])
def test_a_stop_moves_the_clock_and_not_the_wear(stops):
    rig, plant = rows_of("fuel-cell"), rows_of("fuel-cell", stops=stops)
    patterns = set()
    for name, own in plant.group_by("asset"):
        running = own.filter("true_running")
        assert running.select("voltage", "soh", "event", true_rul="true_rul_running").equals(
            rig.filter(asset=name[0]).select("voltage", "soh", "event", "true_rul")
        )
        # A reading an hour, so both kinds of RUL can be counted.
        assert own["time"].to_list() == list(range(len(own)))
        assert own["true_rul"].to_list() == list(range(len(own)))[::-1]
        to_run = own["true_running"].cum_sum(reverse=True) - own["true_running"]
        assert own["true_rul_running"].to_list() == to_run.to_list()
        assert ((own["speed"] > 1000) == own["true_running"]).all()
        patterns.add(tuple(own["true_running"][:500]))
    assert len(patterns) == 3
    assert plant.filter(true_running=False)["soh"].count() == 0


@pytest.mark.parametrize(("stops", "period"), [("shifts", 48), ("weekends", 336)])
def test_regular_stops_follow_the_day(stops, period):
    running = rows_of("indicator", 1, stops=stops, day=48)["true_running"].to_numpy()
    assert set(np.diff(np.flatnonzero(np.diff(running.astype(int)) < 0))) == {period}


def test_what_a_standing_asset_reads():
    def idle(kind):
        rows = rows_of("fuel-cell", 1, stops="shifts", idle=kind)
        last = pl.when("true_running").then("voltage").forward_fill()
        return rows.with_columns(share=pl.col("voltage") / last).filter(true_running=False)["share"]

    assert idle("zero").max() < 0.01
    assert (idle("held") == 1).all()
    assert idle("fading")[:3].to_list() == pytest.approx([0.61, 0.37, 0.23], abs=0.01)
    assert idle("silent").is_empty()


def test_a_standstill_is_one_long_silence_in_each_life():
    rig, plant = (rows_of("crack", 1, lives=2, **options) for options in ({}, {"stops": "standstill"}))
    assert plant["depth"].equals(rig["depth"])
    assert plant.filter(pl.col("time").diff() > 20)["true_life"].to_list() == [0, 1]


def test_a_counter_restarts_with_each_life():
    rows = rows_of("crack", 1, lives=3, counter=True)
    assert rows.filter(pl.col("event").shift() == "failure")["time"].to_list() == [0, 0]
    assert rows["true_time"].equals(rows_of("crack", 1, lives=3)["time"])


@pytest.mark.parametrize("trouble", sorted(set(TROUBLES) - {"outage"}))
@pytest.mark.parametrize("case", ["capacitor", "fuel-cell"])
def test_the_truth_names_exactly_what_is_wrong(case, trouble):
    rig, plant = rows_of(case), rows_of(case, trouble=trouble)
    columns = ["time", *(name for name in preset(case).signals if name in rig)]
    differs = np.column_stack([plant[name].ne_missing(rig[name]) for name in columns])
    assert np.array_equal(differs.any(1), plant["true_fault"].is_not_null())
    assert plant.filter(pl.col("true_fault").is_not_null())["asset"].n_unique() == 3
    assert plant["true_rul"].equals(rig["true_rul"])
    expected = np.where(differs, np.nan, rig[columns].to_numpy())[~differs[:, 0]]
    np.testing.assert_array_equal(left_out(plant, preset(case))[columns].to_numpy(), expected)


def test_each_trouble_has_its_shape():
    def wrong(trouble, **options):
        rows = rows_of("indicator", 1, trouble=trouble, **options).with_row_index()
        return rows.with_columns(restart=pl.col("speed").shift() == 0 if options else None).drop_nulls(
            "true_fault"
        )

    rig = rows_of("indicator", 1)
    assert wrong("sentinels")["hi"].abs().min() >= 999
    assert wrong("first-sentinels")["index"][0] == wrong("first-clock-behind")["index"][0] == 0
    assert set(wrong("drop-outs")["hi"]) == {0}
    assert wrong("excursions")["hi"].min() > 28
    assert wrong("excursions", stops="weekends")["restart"][0]
    frozen = wrong("frozen-for-good")
    assert (set(frozen["hi"]), frozen["index"][-1]) == ({rig["hi"][frozen["index"][0] - 1]}, len(rig) - 1)
    stepped = wrong("recalibration")
    assert np.ptp((stepped["hi"] - rig["hi"][stepped["index"]]).to_numpy()) < 1e-9
    assert stepped["event"][0] == "recalibration"
    assert wrong("clock-ahead").select((pl.col("time") - pl.col("true_time")).min()).item() > 300
    assert rows_of("indicator", 1, trouble="outage")["time"].diff().max() > 0.1 * len(rig)


def test_marked_rows_reach_the_engine_as_marked():
    simulation = simulate("fuel-cell", 1, 0, trouble="marked-bad")
    marked = simulation.readings(preset("fuel-cell")).values == MARKED_BAD
    assert np.array_equal(marked[:, 0], simulation.frame["quality"] == "Bad")
    assert not marked[:, 2].any()  # the current is not measured


def test_a_repair_undoes_wear_and_delays_the_failure():
    rig, plant = (rows_of("indicator", 1, lives=2, **options) for options in ({}, {"trouble": "repair"}))
    assert plant["time"].to_list() == list(range(len(plant)))
    assert plant["event"].drop_nulls().to_list() == ["repair", "failure"] * 2
    assert (
        plant.filter(pl.col("true_hi").diff() < 0, pl.col("true_hi") > -12)["event"].to_list()
        == ["repair"] * 2
    )
    assert len(plant) > 1.05 * len(rig)


def test_trouble_befalls_its_share_of_lives():
    rows = rows_of("crack", 100, trouble="frozen", troubled=0.3)
    assert rows.drop_nulls("true_fault")["asset"].n_unique() == pytest.approx(30, abs=10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"trouble": "frozen, sentinel"}, "did you mean 'sentinels'"),
        ({"idle": "held"}, "need stops"),
        ({"troubled": 0.5}, "needs a trouble"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate("crack", 1, 0, **options)
