"""Markdown for results over several seeds."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def over_seeds(values: ArrayLike, digits: int = 2) -> str:
    """The mean and standard deviation of one figure per seed."""
    figures = np.asarray(values, np.float64)
    spread = f" ± {figures.std(ddof=1):.{digits}f}" if len(figures) > 1 else ""
    return f"{figures.mean():.{digits}f}{spread}"


def verdict(
    claim: str, winner: ArrayLike, loser: ArrayLike, lower_is_better: bool = True, of: str = "seeds"
) -> str:
    """A list item: whether the claimed winner is ahead on the mean, and in how many seeds."""
    lead = (np.asarray(loser, np.float64) - np.asarray(winner, np.float64)) * (1 if lower_is_better else -1)
    outcome = "holds" if lead.mean() > 0 else "does not hold"
    return f"- {claim}: **{outcome}** (ahead in {np.count_nonzero(lead > 0)} of {len(lead)} {of})."
