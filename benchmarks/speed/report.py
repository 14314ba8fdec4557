"""The Markdown that every part prints."""

from collections.abc import Sequence

from benchmarks.papers.tables import table


def at_least(what: str, figure: float, target: float, form: str = "{:.2f}×") -> list[str]:
    return [
        what,
        form.format(figure),
        f"≥ {form.format(target)}",
        "met" if figure >= target else "**missed**",
    ]


def at_most(what: str, figure: float, target: float, form: str = "{:.2f}×") -> list[str]:
    return [
        what,
        form.format(figure),
        f"≤ {form.format(target)}",
        "met" if figure <= target else "**missed**",
    ]


def holds(what: str, is_true: bool) -> list[str]:
    return [what, "yes" if is_true else "no", "yes", "met" if is_true else "**missed**"]


def section(title: str, *blocks: str, targets: Sequence[Sequence[str]] = ()) -> str:
    judged = [table(["Measure", "Figure", "Target", ""], targets)] if targets else []
    return "\n\n".join([f"### {title}", *blocks, *judged])
