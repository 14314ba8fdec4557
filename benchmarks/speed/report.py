"""The Markdown that every part prints."""

from collections.abc import Sequence

from benchmarks.papers.tables import table


def rough(figure: float) -> str:
    """Two digits: between runs, a timing moves by up to a quarter."""
    return f"{float(f'{figure:.2g}'):,.10g}"


def measure(what: str, figure: float, unit: str = "×") -> list[str]:
    return [what, rough(figure) + unit]


def holds(what: str, is_true: bool) -> list[str]:
    return [what, "yes" if is_true else "**no**"]


def section(title: str, *blocks: str, measures: Sequence[Sequence[str]] = ()) -> str:
    listed = [table(["Measure", "Figure"], measures)] if measures else []
    return "\n\n".join([f"### {title}", *blocks, *listed])
