from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import brier_score_loss, roc_auc_score

from streamrul.evaluation.backtest import predict
from streamrul.evaluation.risk import Outcomes, outcomes_of, score_risk
from tests.fleets import make_fleet, series


def test_scores_are_scikit_learns():
    random = np.random.default_rng(0)
    p_fail = random.beta(0.5, 4, 2000).round(2)
    failed = random.random(2000) < 0.8 * p_fail
    scores = score_risk(Outcomes(p_fail, failed, np.zeros(2000, int)))
    base = brier_score_loss(failed, np.full(2000, failed.mean()))
    assert scores["auc"] == pytest.approx(roc_auc_score(failed, p_fail))
    assert scores["brier_skill"] == pytest.approx(1 - brier_score_loss(failed, p_fail) / base)
    assert scores["ratio"] == pytest.approx(p_fail.mean() / failed.mean())


def test_only_known_outcomes_count():
    fleet, readings = make_fleet(horizons=[3]), series(np.linspace(1, 3, 11))
    assert predict(fleet, None, [readings]) == []
    (survivor,) = predict(fleet, None, [readings], censored=True)
    assert outcomes_of([survivor], 0, 3).failed.tolist() == [False] * 7
    assert outcomes_of([replace(survivor, failed=True)], 0, 3).failed.tolist() == [False] * 7 + [True] * 3
    assert np.isnan(score_risk(outcomes_of([survivor], 0, 3))["auc"])
