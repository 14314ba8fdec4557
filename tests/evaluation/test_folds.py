import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.errors import InputError
from streamrul.evaluation import folds
from streamrul.evaluation.scores import document, score
from streamrul.training.fit import fit_fleet
from streamrul_simulators import simulate

CRACKS = parse_fleet("cracks", {"preset": "crack", "members": {"lifetime": {}, "trend": {}}})


def history(assets, failed):
    """The first assets run to failure; the others are last seen while young."""
    readings = simulate("crack", assets, 0).readings(CRACKS)
    return [
        readings.take(
            np.isin(readings.assets, [f"crack-{at}" for at in range(failed)]) | (readings.time < 30)
        )
    ]


def test_each_life_is_scored_once_by_a_model_that_saw_every_other_fold(monkeypatch):
    seen = []

    def watched_fit(fleet, batches, *rest):
        seen.append({asset for batch in batches for asset in batch.assets})
        return fit_fleet(fleet, batches, *rest)

    monkeypatch.setattr(folds, "fit_fleet", watched_fit)
    shares = []
    evaluation = folds.cross_validate(
        CRACKS, history(9, 6), 3, progress=lambda what, share: shares.append(share)
    )
    assert (evaluation.assets, evaluation.censored) == (9, 3)
    assert [life.predicted.asset for life in evaluation.lives] == [f"crack-{at}" for at in range(6)]
    assert np.bincount([life.fold for life in evaluation.lives]).tolist() == [2, 2, 2]
    assert all(life.predicted.asset not in seen[life.fold] for life in evaluation.lives)
    assert all(sum(f"crack-{at}" in training for training in seen) == 2 for at in range(9))
    assert [life.predicted.asset for life in evaluation.survivors] == ["crack-6", "crack-7", "crack-8"]
    (risk,) = score(evaluation).risks
    assert risk["fused"]["updates"] > sum(len(life.predicted.age) for life in evaluation.lives)
    assert shares == sorted(shares)
    assert 0 <= shares[0] < shares[-1] <= 1
    for life in evaluation.lives:
        np.testing.assert_allclose(life.age_only, life.predicted.quantiles_of("lifetime"), rtol=1e-5)


def test_the_result_does_not_depend_on_the_number_of_cores():
    batches = history(32, 32)
    one, two = (folds.cross_validate(CRACKS, batches, 2, workers=workers) for workers in (1, 2))
    assert document(one, score(one)) == document(two, score(two))


def test_members_may_differ_between_folds(monkeypatch):
    chosen = iter([{"lifetime": {}}, CRACKS.members])
    monkeypatch.setattr(
        folds,
        "fit_fleet",
        lambda fleet, *rest: fit_fleet(fleet.model_copy(update={"members": next(chosen)}), *rest),
    )
    scores = score(folds.cross_validate(CRACKS, history(6, 6), 2))
    assert {name: row["lives"] for name, row in scores.members.items()} == {"lifetime": 6, "trend": 3}


def test_there_are_no_more_folds_than_assets_that_failed():
    assert folds.cross_validate(CRACKS, history(5, 2), 5).folds == 2
    with pytest.raises(InputError, match=r"at least 2 assets with a failure.* has 1"):
        folds.cross_validate(CRACKS, [simulate("crack", 1, 0, lives=5).readings(CRACKS)])
