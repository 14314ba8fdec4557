"""Says which partitions are not being served, and why: in /readyz, in a metric and in the log.

Code that may wait for long does so inside `waiting`. It need not know for which partition it works.
"""

import contextlib
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextvars import ContextVar

from streamrul.daemon.logs import log
from streamrul.monitoring.health import Hindrance
from streamrul.monitoring.monitor import Monitor

GRACE_SECONDS = 5.0  # a leader election or an ordinary restore is over sooner
_REMINDER_SECONDS = 30.0
_waits: ContextVar[list["Wait"]] = ContextVar("waits")

Place = tuple[str, int]  # fleet and partition


class Wait:
    """`reason` becomes a metric's label, so it is a short code. Anyone may read the rest: no secrets."""

    def __init__(self, reason: str, what: str, grace: float | None = None) -> None:
        self.reason, self.what = reason, what
        self.cause = ""  # the latest failure
        self.began: float | None = None
        self._grace = GRACE_SECONDS if grace is None else grace

    @property
    def is_overdue(self) -> bool:
        return self.began is not None and time.monotonic() >= self.began + self._grace

    @property
    def detail(self) -> str:
        return f"{self.what} ({self.cause})" if self.cause else self.what

    def hold(self, is_waiting: bool) -> None:
        """Begin it, let it go on, or end it, always from the same task."""
        if is_waiting and self.began is None:
            self.began = time.monotonic()
            _waits.get([]).append(self)
        elif not is_waiting and self.began is not None:
            self.began = None
            _waits.get([self]).remove(self)


@contextlib.contextmanager
def waiting(reason: str, what: str, grace: float | None = None) -> Iterator[Wait]:
    wait = Wait(reason, what, grace)
    wait.hold(True)
    try:
        yield wait
    finally:
        wait.hold(False)


def _innermost(waits: list[Wait]) -> Wait | None:
    return next((wait for wait in reversed(waits) if wait.is_overdue), None)


class Unserved:
    def __init__(self, monitor: Monitor) -> None:
        self.computing = Wait("computing", "one long computation holds up all others")  # and every partition
        self._monitor = monitor
        self._waits: dict[Place | None, list[Wait]] = {}
        self._log_at: dict[Place | None, float] = {}
        self._logged: dict[Place | None, str] = {}

    @contextlib.contextmanager
    def watching(self, place: Place | None) -> Iterator[None]:
        """The waits of this task, and of those it starts, hold up this partition; with None, the daemon."""
        token = _waits.set(self._waits.setdefault(place, []))
        try:
            yield
        finally:
            _waits.reset(token)
            del self._waits[place]

    @contextlib.contextmanager
    def delaying(self, places: Collection[Place]) -> Iterator[None]:
        """These partitions have no task yet, and the daemon's own waits hold them up."""
        self._waits |= dict.fromkeys(places, self._waits[None])
        try:
            yield
        finally:
            for place in places:
                del self._waits[place]

    def is_held_up(self, place: Place) -> bool:
        return _innermost(self._waits.get(place, [])) is not None

    def report(self) -> bool:
        """Call often. Says whether all is being served."""
        held_up = {place: wait for place, waits in self._waits.items() if (wait := _innermost(waits))}
        if self.computing.is_overdue:
            held_up = dict.fromkeys(self._waits.keys() - {None}, self.computing) | held_up
            if held_up.get(None) is self.computing:
                del held_up[None]
        self._monitor.set_hindrances(_grouped(held_up))
        self._log(held_up)
        return not held_up

    def _log(self, held_up: dict[Place | None, Wait]) -> None:
        now, due = time.monotonic(), {}
        for place, wait in held_up.items():
            has_changed = self._logged.get(place, wait.reason) != wait.reason
            # A wait that counts at once, such as a restore, is no news unless it lasts.
            if now >= self._log_at.setdefault(place, (wait.began or now) + GRACE_SECONDS) or has_changed:
                due[place], self._logged[place] = wait, wait.reason
                self._log_at[place] = now + _REMINDER_SECONDS
        for hindrance in _grouped(due):
            log.warning(
                "not serving", partitions=hindrance.names, reason=hindrance.reason, why=hindrance.detail
            )
        over = self._log_at.keys() - held_up.keys()
        if resumed := [place for place in over & self._logged.keys() & self._waits.keys() if place]:
            log.info(
                "no longer held up", partitions=[f"{fleet}/{number}" for fleet, number in sorted(resumed)]
            )
        for place in over:
            del self._log_at[place]
            self._logged.pop(place, None)


def _grouped(held_up: dict[Place | None, Wait]) -> list[Hindrance]:
    places: dict[tuple[str, str, bool], list[Place]] = defaultdict(list)
    for place, wait in held_up.items():
        places[wait.reason, wait.detail, place is None] += [place] if place else []
    return [Hindrance(reason, detail, sorted(some)) for (reason, detail, _), some in places.items()]
