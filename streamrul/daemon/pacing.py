"""How long a partition waits between commits, where the config does not say.

A commit costs as much as some hundred readings, so a daemon shares a number of them among its partitions.
"""

TRICKLE = 256  # readings: a step of fewer is mostly that cost
_PER_SECOND, _TRICKLES_PER_SECOND = 96, 32
_SHORTEST, _LONGEST = 0.125, 1.0  # seconds


def commit_interval(partitions: int, last_readings: int) -> float:
    per_second = _TRICKLES_PER_SECOND if last_readings < TRICKLE else _PER_SECOND
    return min(max(partitions / per_second, _SHORTEST), _LONGEST)
