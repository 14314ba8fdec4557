"""The costs of an evaluation in words and cells, for the terminal and the report alike."""

from streamrul.evaluation.decisions import POLICIES, Decisions
from streamrul.evaluation.scores import figure

COST_COLUMNS = ("Cost", "90% interval", "Excess", "Failures", "Replaced", "Life unused", "Warning")
_SIMPLER = ("run_to_failure", "fixed_age", "fixed_limit")


def headline(decisions: Decisions) -> str:
    costs = decisions.costs

    def against(policy: str) -> str:
        change = costs["advice"].rate / costs[policy].rate - 1.0
        name = "running to failure" if policy == "run_to_failure" else f"the {POLICIES[policy].lower()}"
        if abs(change) < 0.005:
            return f"the same as {name}"
        return f"{abs(change):.0%} {'more' if change > 0 else 'less'} than {name}"

    *others, last = (against(policy) for policy in _SIMPLER if policy in costs)
    return f"Following the advice would have cost {', '.join(others)} and {last}."


def terms_text(decisions: Decisions, unit: str) -> str:
    terms = decisions.terms
    notice = f" and {terms.notice:,g} {unit} of notice" if terms.notice else ""
    lot = f"{_lot(decisions):,} {unit}" if _lot(decisions) > 1 else "unit"
    source = "Assumed, since the config has no `maintenance`: a" if decisions.is_assumed else "A"
    return (
        f"{source} planned replacement costs {terms.planned_cost:,.10g} and a failure "
        f"{terms.failure_cost:,.10g}, with a chance to act every {terms.every:,g} {unit}{notice}. "
        f"Cost is per {lot} of life, and excess is over perfect foresight."
    )


def cost_rows(decisions: Decisions) -> list[list[str]]:
    """Each policy's name, and its cells under COST_COLUMNS."""
    lot = _lot(decisions)
    return [
        [
            POLICIES[policy],
            figure(lot * cost.rate),
            f"{figure(lot * cost.low)}–{figure(lot * cost.high)}",
            f"{cost.excess:,.1%}",
            f"{cost.failures:,}",
            f"{cost.replacements:,}",
            f"{cost.life_unused:.1%}",
            figure(cost.warning),
        ]
        for policy, cost in decisions.costs.items()
    ]


def _lot(decisions: Decisions) -> int:
    """The power of ten of units that makes the least cost readable."""
    least = min(cost.rate for cost in decisions.costs.values())
    return next((10**power for power in range(12) if least * 10**power >= 1.0), 1)
