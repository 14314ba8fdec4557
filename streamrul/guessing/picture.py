"""The lives that a guessed config finds, as SVG: a row for each asset, with its lives end to end."""

from collections import defaultdict
from html import escape

import numpy as np

from streamrul.arrays import Array
from streamrul.guessing.trial import Trial
from streamrul.history import Life

_MOST_ASSETS, _MOST_LIVES, _MOST_POINTS = 40, 200, 300
_LABELS, _PLOT, _ROW, _HEADING = 170, 800, 46, 56  # pixels
_STYLE = (
    "text{font:12px sans-serif;fill:#1b2330}.title{font-weight:bold}.life{fill:#eef1f5;stroke:#fff}"
    "polyline{fill:none;stroke:#2563c9}.limit{stroke:#c22f2f;stroke-dasharray:3 3}"
    ".failure{stroke:#c22f2f;stroke-width:3}.end{stroke:#606b7b}"
)


def draw(trials: list[Trial]) -> str:
    shapes: list[str] = []
    top = 0
    for trial in trials:
        top = _draw_fleet(trial, top, shapes)
    size = f'width="{_LABELS + _PLOT + 10}" height="{top}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size}><style>{_STYLE}</style><rect {size} fill="#fff"/>'
    return "\n".join([head, *shapes, "</svg>\n"])


def _draw_fleet(trial: Trial, top: int, shapes: list[str]) -> int:
    """Returns where the next may begin."""
    shapes.append(_text(f"{trial.fleet.name}: {trial.summary}", top + 22, "title"))
    if trial.found is None:
        return top + _HEADING
    name, signal = next(iter(trial.fleet.signals.items()))
    limit = signal.fails_above if signal.direction > 0 else signal.fails_below
    owned: dict[str, list[tuple[Life, Array]]] = defaultdict(list)
    for life, raw in zip(trial.found.lives, trial.found.raw, strict=True):
        owned[life.asset].append((life, raw[:, 0]))
    shown = list(owned)[:: -(-len(owned) // _MOST_ASSETS)]
    values = np.concatenate([[np.nan if limit is None else limit], *(raw[:, 0] for raw in trial.found.raw)])
    low, high = (
        np.percentile(values[np.isfinite(values)], [0.5, 99.5]) if np.isfinite(values).any() else (0, 1)
    )
    low, high = (low, high) if limit is None else (min(low, limit), max(high, limit))
    longest = max(sum(life.duration for life, _ in owned[asset][:_MOST_LIVES]) for asset in shown) or 1.0
    legend = f"{len(shown)} of {len(owned)} assets over {longest:.4g} {trial.fleet.time_unit}."
    legend += f" Blue: {name}, from {low:.4g} to {high:.4g}." if name in trial.fleet.sensors else ""
    shapes.append(_text(f"{legend} A red bar is a failure, and a grey one any other end.", top + 42))
    top += _HEADING
    for asset in shown:

        def height(value: Array | float, bottom: int = top + _ROW - 8) -> Array:
            return np.asarray(bottom - (_ROW - 12) * np.clip((value - low) / ((high - low) or 1.0), 0, 1))

        shapes.append(_text(asset if len(asset) <= 24 else f"…{asset[-23:]}", top + _ROW // 2))
        left = float(_LABELS)
        for life, own in owned[asset][:_MOST_LIVES]:
            right = left + _PLOT * life.duration / longest
            seen = np.flatnonzero(np.isfinite(own))
            seen = seen[:: max(len(seen) // _MOST_POINTS, 1)]
            points = zip(left + _PLOT * life.ticks.age[seen] / longest, height(own[seen]), strict=True)
            line, width = " ".join(f"{x:.1f},{y:.1f}" for x, y in points), right - left
            ending = "failure" if life.failed else "end"
            shapes += [
                f'<rect class="life" x="{left:.1f}" y="{top}" width="{width:.1f}" height="{_ROW - 4}"/>',
                f'<polyline points="{line}"/>',
                f'<path class="{ending}" d="M{right - 1:.1f} {top}v{_ROW - 4}"/>',
            ]
            left = right
        if limit is not None:
            shapes.append(f'<path class="limit" d="M{_LABELS} {height(limit):.1f}H{left:.1f}"/>')
        top += _ROW
    return top


def _text(text: str, y: int, kind: str = "") -> str:
    printable = "".join(letter if letter.isprintable() else "?" for letter in text)
    return f'<text class="{kind}" x="8" y="{y}">{escape(printable)}</text>'
