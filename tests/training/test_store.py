import dataclasses
import json

import pytest

from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.training import store
from streamrul.training.store import load_models, save_model
from tests.fleets import fitted, make_fleet, make_readings, published


@pytest.fixture
def folder(tmp_path):
    save_model(tmp_path, *fitted())
    return tmp_path


def test_stored_models_give_the_same_updates(folder):
    (fleet, model), live = fitted(), make_readings(2, 1)
    assert published(Engine(fleet, load_models(folder, [fleet])["pumps"]), live) == published(
        Engine(fleet, model), live
    )


def test_fleets_share_a_folder_and_a_refit_leaves_no_litter(folder):
    fleet, model = fitted("lifetime")
    other = fitted()[0].model_copy(update={"name": "fans"})
    save_model(folder, other, fitted("trend")[1])
    save_model(folder, fleet, model)
    assert load_models(folder, [fleet])["pumps"].id == model.id
    assert len(list(folder.iterdir())) == 3


def test_an_interrupted_write_leaves_the_old_models(folder, monkeypatch):
    write = store._write_atomically

    def fail_on_the_manifest(path, content):
        if path.suffix == ".json":
            raise OSError(28, "No space left on device")
        write(path, content)

    monkeypatch.setattr(store, "_write_atomically", fail_on_the_manifest)
    with pytest.raises(InputError, match="No space left"):
        save_model(folder, *fitted("lifetime"))
    assert load_models(folder, [make_fleet()])["pumps"].id == fitted()[1].id


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_unit": "d"}, 'time_unit was "h" and is now "d"'),
        (
            {"signals": {"wear": {"fails_above": 9}, "load": {"role": "condition"}}},
            "signals.wear.fails_above was 7",
        ),
        ({"signals": {"load": {"role": "condition"}, "wear": {"fails_above": 7}}}, "order of the signals"),
        ({"members": {"trend": {}}}, "members was not set"),
    ],
)
def test_models_for_another_config_are_refused_by_name(folder, keys, message):
    with pytest.raises(InputError, match=message):
        load_models(folder, [make_fleet(**keys)])


def test_settings_that_models_do_not_depend_on_may_change(folder):
    assert load_models(folder, [make_fleet(horizons=[5], topics=["x"], lateness=3)])


def test_another_fleets_folder_is_refused(folder):
    with pytest.raises(InputError, match="no models for fleet 'fans'; it has 'pumps'"):
        load_models(folder, [make_fleet().model_copy(update={"name": "fans"})])


@pytest.mark.parametrize("pattern", ["*.npz", "*.json"])
def test_damage_is_noticed(folder, pattern):
    (path,) = folder.glob(pattern)
    path.write_bytes(path.read_bytes().replace(b"7", b"8"))
    with pytest.raises(InputError, match="checksum"):
        load_models(folder, [make_fleet()])


def test_a_later_format_is_refused(folder):
    (folder / "manifest.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="upgrade"):
        load_models(folder, [make_fleet()])


def test_a_folder_cannot_name_code_to_import(folder):
    fleet, model = fitted()
    save_model(folder, fleet, dataclasses.replace(model, members={"x": {"kind": "tests.fleets:Anything"}}))
    with pytest.raises(InputError, match="names code"):
        load_models(folder, [fleet])
