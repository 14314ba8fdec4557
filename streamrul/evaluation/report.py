"""An evaluation as one HTML page that needs no other file and runs no script."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from itertools import cycle
from string import Template

import numpy as np

from streamrul.evaluation import charts, stages, verdict
from streamrul.evaluation.decisions import POLICIES, Decisions
from streamrul.evaluation.folds import Evaluation
from streamrul.evaluation.scores import METRICS, RISK_COLUMNS, Scores, figure

_WORST = 6


def render_report(evaluation: Evaluation, scores: Scores) -> str:
    names = evaluation.member_names
    colours = dict(zip(names, cycle(charts.MEMBERS)))
    lives = [life.predicted for life in evaluation.lives]
    fused = [(life, life.quantiles) for life in lives]
    age_only = [(life.predicted, life.age_only) for life in evaluation.lives]
    member_errors = [
        (
            colours[name],
            stages.error_by_stage(
                [(life, life.quantiles_of(name)) for life in lives if name in life.member_names]
            ),
        )
        for name in names
    ]
    errors = np.array([life["error"] for life in scores.by_life])
    worst_first = [int(at) for at in np.argsort(-errors, kind="stable") if not np.isnan(errors[at])]
    typical = dict.fromkeys(
        worst_first[len(worst_first) * quarter // 4] for quarter in (3, 2, 1) if worst_first
    )
    baselines = [("Fusion", charts.FUSION), ("Age alone", charts.AGE_ONLY)]
    in_lives = [
        ("Truth", charts.TRUTH),
        ("±20% cone", charts.CONE),
        ("Median", charts.FUSION),
        ("p10–p90", charts.BAND),
        ("Age alone", charts.AGE_ONLY),
    ]
    texts = {
        "fleet": evaluation.fleet.name,
        "unit": evaluation.fleet.time_unit,
        "scored": f"{len(lives):,}",
        "censored": f"{evaluation.censored:,}",
        "assets": f"{evaluation.assets:,}",
        "folds": str(evaluation.folds),
        "typical_life": figure(float(np.median([life.duration for life in lives]))),
    }
    for prefix, row in (("", scores.fused), ("age_", scores.age_only)):
        texts[f"{prefix}error"] = "–" if np.isnan(row["error"]) else f"{row['error']:.1%}"
        texts[f"{prefix}coverage"] = figure(row["coverage"], is_share=True)
        texts[f"{prefix}horizon"] = figure(row["prognostic_horizon"])
    page = Template((resources.files(__package__) / "report.html").read_text(encoding="utf-8"))
    return page.substitute(
        {key: escape(text) for key, text in texts.items()},
        decisions=_decisions(scores.decisions, evaluation.fleet.time_unit) if scores.decisions else "",
        scores=_score_table(scores, colours),
        risks=_table(RISK_COLUMNS.values(), scores.risk_rows()),
        error_chart=charts.error_chart(
            stages.error_by_stage(fused), stages.error_by_stage(age_only), member_errors
        ),
        coverage_chart=charts.coverage_chart(
            stages.coverage_by_stage(fused), stages.coverage_by_stage(age_only)
        ),
        weights_chart=charts.weights_chart(
            [(colours[name], stages.weight_by_stage(lives, name)) for name in names]
        ),
        calibration_chart=charts.calibration_chart(stages.calibration(fused), stages.calibration(age_only)),
        baseline_legend=_legend(baselines),
        member_legend=_legend(colours.items()),
        life_legend=_legend(in_lives),
        typical=_life_figures(evaluation, scores, typical, colours),
        worst=_life_figures(evaluation, scores, worst_first[:_WORST], colours),
        every_life=_life_rows(evaluation, scores, worst_first),
        meanings="".join(f"<dt>{metric.title}</dt><dd>{escape(metric.meaning)}</dd>" for metric in METRICS),
    )


def _decisions(decisions: Decisions, unit: str) -> str:
    drawn = [
        (POLICIES[key], colour) for key, colour in charts.POLICY_COLOURS.items() if key in decisions.costs
    ]
    return (
        f"<h2>{escape(verdict.headline(decisions))}</h2><p>{escape(verdict.terms_text(decisions, unit))}</p>"
        '<div class="answer"><div class="card scroll">'
        f'<table id="costs">{_table(verdict.COST_COLUMNS, verdict.cost_rows(decisions))}</table></div>'
        f"<figure><figcaption><b>Excess cost, by the cost of a failure</b>{_legend(drawn)}</figcaption>"
        f"{charts.cost_chart(decisions.excess_by_ratio, decisions.terms.ratio)}</figure></div>"
    )


def _key(name: str, colour: str) -> str:
    return f'<span class="key"><i style="background:{colour}"></i>{escape(name)}</span>'


def _legend(entries: Iterable[tuple[str, str]]) -> str:
    return "".join(_key(name, colour) for name, colour in entries)


def _score_table(scores: Scores, colours: Mapping[str, str]) -> str:
    head = "".join(f'<th title="{escape(metric.meaning)}">{metric.title}</th>' for metric in METRICS)
    rows = []
    for name, row in scores.rows():
        colour = charts.FUSION if row is scores.fused else colours.get(name, charts.AGE_ONLY)
        cells = "".join(f"<td>{figure(row[metric.key], metric.is_share)}</td>" for metric in METRICS)
        rows.append(f"<tr><th>{_key(name, colour)}</th>{cells}<td>{row['lives']:,}</td></tr>")
    return f"<thead><tr><th></th>{head}<th>Lives</th></tr></thead><tbody>{''.join(rows)}</tbody>"


def _table(titles: Iterable[str], named_rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{title}</th>" for title in titles)
    rows = "".join(
        f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for name, *cells in named_rows
    )
    return f"<thead><tr><th></th>{head}</tr></thead><tbody>{rows}</tbody>"


def _life_figures(
    evaluation: Evaluation, scores: Scores, chosen: Iterable[int], colours: Mapping[str, str]
) -> str:
    figures = []
    for at in chosen:
        life, own = evaluation.lives[at], scores.by_life[at]
        figures.append(
            f'<figure><figcaption><b><bdi class="asset">{escape(life.predicted.asset)}</bdi></b>'
            f"life {life.predicted.life} · error {figure(own['error'])} · "
            f"coverage {figure(own['coverage'], True)}</figcaption>"
            f"{charts.life_chart(life, colours)}</figure>"
        )
    return "".join(figures)


def _life_rows(evaluation: Evaluation, scores: Scores, chosen: Sequence[int]) -> str:
    rows = []
    for at in chosen:
        life, own = evaluation.lives[at].predicted, scores.by_life[at]
        cells = (life.life, figure(life.duration), figure(own["error"]), figure(own["coverage"], True))
        rows.append(
            f'<tr><th><bdi class="asset">{escape(life.asset)}</bdi></th>'
            f"{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        )
    return "".join(rows)
