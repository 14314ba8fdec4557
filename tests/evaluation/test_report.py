"""Scores, stages and the page, on lives whose predictions are made by hand."""

from dataclasses import replace

import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.evaluation import stages
from streamrul.evaluation.backtest import PredictedLife
from streamrul.evaluation.folds import Evaluation, HeldOutLife
from streamrul.evaluation.report import render_report
from streamrul.evaluation.scores import figure, score
from tests.browser import browser  # noqa: F401

HOSTILE = "<img src=x onerror=\"document.title='run'\"></svg> '$worst' $\\frac{$ &amp;\nsecond line"
SPREAD = np.array([0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3])


def held_out(asset, duration, factor, members=("near", "silent")):
    """Its median is always `factor` times the truth."""
    age = np.arange(duration, dtype=float)
    quantiles = factor * (duration - age)[:, None] * SPREAD
    answers = {"near": quantiles, "silent": np.nan * quantiles}
    life = PredictedLife(
        asset,
        0,
        duration,
        age,
        quantiles,
        quantiles[:, 3],
        members,
        np.stack([answers[name] for name in members], axis=1),
        np.tile([float(name == "near") for name in members], (duration, 1)),
        np.empty((duration, 0)),
    )
    by_age = replace(life, member_names=("lifetime",), member_quantiles=2 * quantiles[:, None] / factor)
    return HeldOutLife(0, life, by_age, "near")


@pytest.fixture
def evaluation():
    fleet = parse_fleet("pumps", {"signals": {"wear": {}}, "time_unit": "<b>$x</b>"})
    return Evaluation(fleet, 2, 3, 1, [held_out("long", 1000, 1.05), held_out(HOSTILE, 100, 1.55, ("near",))])


def test_every_life_counts_equally(evaluation):
    scores = score(evaluation)
    assert (scores.fused["error"], scores.fused["coverage"]) == pytest.approx((0.3, 0.5))
    assert scores.fused["precision"] == pytest.approx(0.4 * 1.3)
    assert (scores.age_only["error"], scores.members["silent"]["error"]) == pytest.approx((1, 1))
    assert (scores.equal_pool["error"], scores.best_member["error"]) == pytest.approx((0.3, 0.3))
    lives = [life.predicted for life in evaluation.lives]
    fused = [(life, life.quantiles) for life in lives]
    assert stages.error_by_stage(fused) == pytest.approx(0.3)
    assert stages.coverage_by_stage(fused) == pytest.approx(0.5)
    assert stages.calibration(fused) == pytest.approx([0.5, 0.5, 0.5, 1, 1, 1, 1])
    assert stages.weight_by_stage(lives, "near") == pytest.approx(1)
    assert stages.weight_by_stage(lives, "silent") == pytest.approx(0)


def test_figures_are_short():
    values = [0.12345, -3.456, 45.67, 12345.6, 2.6e9, np.inf, np.nan]
    assert [figure(value) for value in values] == ["0.123", "-3.46", "45.7", "12,346", "3e09", "inf", "–"]


def test_the_page_stands_alone_and_keeps_users_text_as_text(evaluation, browser, tmp_path):  # noqa: F811
    page = tmp_path / "report.html"
    page.write_text(render_report(evaluation, score(evaluation)), encoding="utf-8")
    browser.open(page.as_uri(), width=400)
    assert browser.errors() == []
    assert browser.evaluate("document.title") == "Back-test of pumps"
    assert browser.texts("details .asset") == [HOSTILE, "long"]
    assert browser.texts("figure .asset").count(HOSTILE) == 2
    assert "<b>$x</b>" in browser.texts("main > p")[0]
    assert browser.texts("#scores tbody td")[:2] == ["0.300", "50%"]
    assert browser.evaluate("document.querySelectorAll('img, script, link, [src]').length") == 0
    assert browser.evaluate("document.querySelectorAll('figure > svg').length") == 8
    assert browser.evaluate("document.documentElement.scrollWidth") <= 400
    assert "://" not in page.read_text(encoding="utf-8")


def test_a_life_too_short_to_score_still_gives_a_page(evaluation):
    brief = Evaluation(evaluation.fleet, 2, 2, 0, [held_out("brief", 1, 1.0)])
    assert "Error of the median<strong>–</strong>" in render_report(brief, score(brief))
