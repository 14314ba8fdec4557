import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.config.fleet import Fleet, Signal
from streamrul.config.load import load_config, parse_fleet, preset_names
from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.members.registry import resolve

MINIMAL = "[fleets.pumps.signals]\nwear = { fails_above = 7 }\n"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **environment):
        (tmp_path / "c.toml").write_text(text, encoding)
        return load_config(tmp_path / "c.toml", environment)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_defaults(load, encoding):
    config = load(MINIMAL, encoding)
    assert (config.kafka, config.http.listen) == (None, "127.0.0.1:9464")
    assert (config.fleet().topics, config.fleet().tick) == (("pumps",), 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fleets: this key is required"),
        ("[fleets.a]\ntick = = 1", "line 2"),
        (
            MINIMAL.replace("above", "abov"),
            "fleets.pumps.signals.wear: unknown key 'fails_abov'; did you mean 'fails_above'",
        ),
        (MINIMAL + "[kafak]", "did you mean 'kafka'"),
        (MINIMAL + "[fleets.pumps]\ntick = -1", "fleets.pumps.tick: "),
        (MINIMAL.replace("7", "nan"), "fails_above: .*finite"),
        (MINIMAL.replace("7", "7, fails_below = 1"), "not both"),
        (MINIMAL.replace("wear", "time"), "cannot be called 'time'"),
        ("[fleets.a]\npreset = 'fuelcell'", "did you mean 'fuel-cell'"),
        ("[fleets.a]\ntime_unit = 'h'", "name a preset, or at least one signal"),
        ("[fleets.'a b']\npreset = 'crack'", "cannot name a topic"),
    ],
)
def test_errors_name_the_key_or_line(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_the_environment_overrides_the_file(load):
    config = load(
        MINIMAL.replace("pumps", "Big-pumps"),
        STREAMRUL_KAFKA__BOOTSTRAP="127.0.0.1:1",
        STREAMRUL_FLEETS__BIG_PUMPS__TICK="5",
        STREAMRUL_FLEETS__BIG_PUMPS__HORIZONS="24, 168",
        STREAMRUL_TEST_KAFKA="not a setting",
    )
    assert (config.kafka.bootstrap, config.fleet().tick, config.fleet().horizons) == (
        "127.0.0.1:1",
        5,
        (24, 168),
    )


def test_several_fleets_need_a_name(load):
    config = load(MINIMAL + "[fleets.cracks]\npreset = 'crack'")
    assert config.fleet("cracks").time_unit == "steps"
    with pytest.raises(InputError, match="--fleet"):
        config.fleet()


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_starts_cold_and_names_real_members(preset, recipe):
    fleet = parse_fleet("f", {"preset": preset, "recipe": recipe})
    assert Engine(fleet).member_names
    assert all(resolve(name, table) for name, table in fleet.members.items())


def test_keys_override_a_preset():
    fleet = parse_fleet(
        "f", {"preset": "fuel-cell", "signals": {"soh": {"fails_below": 0.9}}, "members": {"trend": {}}}
    )
    assert list(fleet.signals) == ["voltage", "soh", "current"]
    assert fleet.signals["soh"].direction == -1
    assert (list(fleet.members), fleet.select) == (["trend"], False)


def test_naming_one_of_a_presets_members_leaves_that_one_with_its_settings():
    fleet = parse_fleet("f", {"preset": "fuel-cell", "members": {"soh_particles": {"particles": 64}}})
    assert fleet.members == {"soh_particles": {"kind": "particles", "signal": "soh", "particles": 64}}
    assert not fleet.select


def test_a_misspelt_member_is_named():
    with pytest.raises(InputError, match=r"fleets.f.members.kalman: .* did you mean 'kalman_drift'"):
        Engine(parse_fleet("f", {"preset": "crack", "members": {"kalman": {}}}))


keys = st.sampled_from([*Fleet.model_fields, *Signal.model_fields, "depth"])
values = st.recursive(
    st.one_of(
        st.booleans(), st.integers(), st.floats(), st.text(max_size=5), st.sampled_from(["crack", "paper"])
    ),
    lambda inner: st.one_of(st.lists(inner, max_size=2), st.dictionaries(keys, inner, max_size=3)),
    max_leaves=6,
)


@given(st.dictionaries(keys, values, max_size=3))
def test_any_table_is_a_fleet_or_a_clear_error(table):
    try:
        assert parse_fleet("f", {"preset": "crack"} | table).signals
    except InputError as error:
        assert str(error).startswith("fleets.f")
