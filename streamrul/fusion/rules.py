"""From members' local errors to their weights (Al-Dahidi et al., Eqs. 11-13)."""

import math

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.config.fleet import Fusion
from streamrul.errors import InputError

RULES = ("inverse_error", "log_inverse_error", "borda")
INVERSE_ERROR, LOG_INVERSE_ERROR, BORDA = range(3)
_TINY = 1e-12  # of the worst error: keeps a flawless member's weight finite


def rule_of(settings: Fusion, default: int) -> int:
    """For the papers' methods, each of which has its own default."""
    if settings.rule == "auto":
        return default
    if settings.rule not in RULES:
        raise InputError(f"fusion.rule: this method weighs by {', '.join(RULES)}, not {settings.rule!r}")
    return RULES.index(settings.rule)


@stage
def weigh(rule: int, errors: Array, worst: float, weights: Array) -> None:
    """Write each member's weight, not yet scaled to sum to 1.

    `errors[member]` is its local mean absolute error; NaN, where it has none, gives weight 0.
    `worst` is the largest single error behind those means, over all members.
    """
    for member in range(len(errors)):
        if not math.isfinite(errors[member]):
            weights[member] = 0.0
        elif rule == BORDA:
            score = 0.5  # Eq. 13: 1 for the worst member, H for the best; ties share their places
            for other in errors:
                if math.isfinite(other) and other >= errors[member]:
                    score += 0.5 if other == errors[member] else 1.0
            weights[member] = score
        else:
            ratio = 1.0 / max(errors[member] / worst, _TINY) if worst > 0.0 else 1.0
            # Eq. 11: 1 / mae, here in units of the worst error. Eq. 12: log(worst / mae).
            weights[member] = ratio if rule == INVERSE_ERROR else max(math.log(ratio), _TINY)
