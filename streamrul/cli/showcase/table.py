"""The newest update of each asset, as a table or as plain lines."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import orjson
from rich.table import Column, Table
from rich.text import Text

from streamrul.cli.showcase.feed import ASSETS, Feed

_BEFORE_WEIGHTS = 64  # columns
_STYLES = {
    "healthy": "green",
    "degrading": "yellow",
    "failed": "bold red",
    "stopped": "blue",
    "replace": "bold red",
}


class Latest:
    def __init__(self, feeds: Sequence[Feed]) -> None:
        self.count = 0
        self._feeds = feeds
        self._updates: dict[tuple[str, str], dict[str, Any]] = {}

    @property
    def has_every_asset(self) -> bool:
        return len(self._updates) >= ASSETS * len(self._feeds)

    def note(self, messages: Iterable[bytes]) -> None:
        for update in map(orjson.loads, messages):
            self._updates[update["fleet"], update["asset"]] = update
            self.count += 1

    def table(self, per_fleet: int, width: int) -> Table:
        figures = [Column(title, justify="right") for title in ("RUL", "80% interval", "True")]
        columns = [Column("Asset"), Column("Status"), Column("Advice"), *figures, Column("Weights", ratio=1)]
        for column in columns:
            column.no_wrap = True
        table = Table(*columns, box=None, header_style="bold underline", padding=(0, 1, 0, 0), expand=True)
        rows = self._rows(per_fleet, width - _BEFORE_WEIGHTS)
        for _, asset, status, action, rul, interval, truth, weights, faults in rows:
            styled = (*(Text(word, _STYLES.get(word, "dim")) for word in (status, action)), Text(rul, "bold"))
            last = Text(faults, "bold magenta") if faults else Text(weights)
            table.add_row(Text(asset), *styled, interval, Text(truth, "dim"), last)
        return table

    def lines(self, per_fleet: int) -> Iterator[str]:
        rows = self._rows(per_fleet, sys.maxsize)
        for fleet, asset, status, action, rul, interval, truth, weights, faults in rows:
            yield (
                f"{fleet:<9}  {asset:<11}  {status:<10}  {action:<7}  RUL {rul:<11}  "
                f"80% interval {interval:<13}  true {truth:<6}  weights {weights}  {faults}"
            ).rstrip()

    def decisions(self) -> Iterator[str]:
        """For each fleet, what to replace at the next chance and what comes after."""
        for feed in self._feeds:
            updates = [self._updates[feed.case, asset] for asset in feed.assets]
            now = [it["asset"] for it in updates if it["advice"]["action"] == "replace"]
            said = f"{feed.case:<9}  replace {', '.join(now) or 'nothing'}"
            if later := [it for it in updates if it["advice"]["in"]]:
                first = min(later, key=lambda it: it["advice"]["in"])
                said += f"; {first['asset']} is next, in {first['advice']['in']:,.0f} {first['unit']}"
            yield said

    def _rows(self, per_fleet: int, room: int) -> Iterator[tuple[str, ...]]:
        for feed in self._feeds:
            for asset in feed.assets[:per_fleet]:
                update = self._updates[feed.case, asset]
                rul = update["rul"]
                stopped = "stopped" in update["flags"] and update["status"] != "failed"
                yield (
                    feed.case,
                    asset,
                    "stopped" if stopped else update["status"],
                    update["advice"]["action"],
                    f"{rul['p50']:,.0f} {update['unit']}" if rul else "-",
                    f"{rul['p10']:,.0f}-{rul['p90']:,.0f}" if rul else "-",
                    f"{abs(feed.true_rul(asset, update['time'])):,.0f}",
                    _weights(update["members"], room),
                    _faults(update.get("sensor_faults", {})),
                )


def _faults(faults: dict[str, str]) -> str:
    return ", ".join(f"{signal} sensor {fault.replace('_', ' ')}" for signal, fault in faults.items())


def _weights(members: dict[str, Any], room: int) -> str:
    """The heaviest first: as many as fit, and at least two, their names cut short if need be."""
    heaviest = sorted(members, key=lambda name: -members[name]["weight"])
    parts = [f"{members[name]['weight']:.0%} {name}" for name in heaviest if members[name]["weight"] >= 0.005]
    while len(", ".join(parts)) > room and len(parts) > 2:
        parts.pop()
    if len(", ".join(parts)) > room and len(parts) == 2:
        each = max(room // 2 - 1, 6)
        parts = [part if len(part) <= each else f"{part[: each - 1]}…" for part in parts]
    return ", ".join(parts)
