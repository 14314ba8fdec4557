"""Joins readings with what other sources say of the same assets: logs, codes and a table of assets."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.errors import InputError
from streamrul.formats.cells import fold, listed
from streamrul.formats.files import sorting
from streamrul.formats.files.catalogue import Catalogue, by_asset, fill_in, is_bare
from streamrul.formats.files.codes import counted
from streamrul.formats.files.event_logs import ENDINGS, EventPlacer
from streamrul.formats.files.life_tables import from_life_table, typical_step
from streamrul.formats.files.source import notes
from streamrul.records import Event


def assembled(rows: Array, fleet: Fleet, catalogue: Catalogue) -> Array:
    """Every source's rows as readings and events, to be merged by time."""
    is_table, is_lives, is_code = (catalogue.holds(rows, kind) for kind in ("assets", "lives", "codes"))
    sorting.refuse_mixed_clocks(
        rows[["asset", "stamped", "file", "line"]][np.isfinite(rows["time"])], catalogue
    )
    # A file of nothing but events is a log, whether or not the config says so.
    is_log = ~np.isin(rows["file"], rows["file"][~is_bare(rows)]) | catalogue.holds(rows, "events")
    is_log &= ~is_lives
    is_reading = ~(is_table | is_lives | is_code | is_log)
    if is_reading.all():
        return rows
    table, events, codes = (np.array(rows[own]) for own in (is_table, is_log & (rows["event"] != 0), is_code))
    plant = _Plant(fleet, catalogue, rows, np.flatnonzero(is_reading))
    plant.add(table, events, codes)
    lives = from_life_table(np.array(rows[is_lives]), catalogue)
    return sorting.spill(plant.rows(lives), catalogue)


def attributes_in(table: Array, catalogue: Catalogue) -> dict[int, Array]:
    """One row for each asset in the tables of assets."""
    attributes = {}
    for asset, own in by_asset(table).items():
        rows = table[own]
        known = rows[:1].copy()
        known["values"], known["age"] = np.fmax.reduce(rows["values"]), np.fmax.reduce(rows["age"])
        for row in rows[(rows["values"] < known["values"]).any(axis=1)][:1]:
            name = catalogue.assets[asset]
            raise InputError(f"{catalogue.where(row)}: asset {name!r} is listed again, differently")
        attributes[asset] = known[0]
    return attributes


class _Plant:
    def __init__(self, fleet: Fleet, catalogue: Catalogue, rows: Array, readings: Array) -> None:
        self._fleet, self._catalogue, self._rows = fleet, catalogue, rows
        self._readings = dict(sorted(by_asset(rows, readings).items(), key=lambda entry: entry[1][0]))

    def add(self, table: Array, events: Array, codes: Array) -> None:
        catalogue = self._catalogue
        # With no readings, the logs themselves say which assets there are.
        known = [*self._readings] or np.unique(np.concatenate([table["asset"], codes["asset"]])).tolist()
        if not self._readings and not len(table):
            known = np.union1d(known, events["asset"]).astype(np.int64).tolist()
        self._known = [asset for asset in known if catalogue.assets[asset] not in catalogue.unwanted]
        self._table = self._matched(table, None)
        fitted = self._table[np.isfinite(self._table["time"])]  # the date on which each was installed
        fitted["event"] = Event.REPLACEMENT
        self._events = np.concatenate([self._matched(events, "events"), fitted])
        self._events["values"] = self._events["age"] = np.nan
        self._codes = self._matched(codes, "codes")

    def rows(self, lives: Array) -> Iterator[Array]:
        times = self._rows["time"]
        spans = {
            asset: np.array([times[own].min(), times[own].max()]) for asset, own in self._readings.items()
        }
        placer = EventPlacer(self._fleet, self._catalogue, self._events, spans)
        events, codes = by_asset(self._events), by_asset(self._codes)
        table = attributes_in(self._table, self._catalogue)
        counter = _Counter(self._fleet, self._catalogue, self._codes, self._events, bool(self._readings))
        nothing = np.zeros(0, np.int64)
        for asset in self._known:
            own = placer.distinct(self._events[events.get(asset, nothing)])
            readings = np.array(self._rows[self._readings.get(asset, nothing)])
            if len(readings) and len(own):
                order = np.argsort(readings["time"], kind="stable")
                own, age = placer.place(own, readings[order])
                readings["age"][order[0]] = np.nan_to_num(readings["age"][order[0]], nan=age)
            counts = counter.readings(asset, self._codes[codes.get(asset, nothing)], own, spans.get(asset))
            for part in (readings, counts) if asset in table else ():
                fill_in(part, table[asset]["values"])
                part["age"][:1] = np.nan_to_num(part["age"][:1], nan=float(table[asset]["age"]))
            made = np.concatenate([counts, own])  # which may stem from one file, and then must be in order
            yield from (readings, made[np.argsort(made["time"], kind="stable")])
        yield lives
        for what, count in placer.tally.items():
            notes.warning("of the logged events, %d %s", count, what)
        if table and (unlisted := [self._catalogue.assets[at] for at in self._known if at not in table]):
            notes.warning("%d assets are not in the table of assets: %s", len(unlisted), listed(unlisted))

    def _matched(self, rows: Array, what: str | None) -> Array:
        """The rows about known assets. An id may be typed in another case, or without its zeros or dashes."""
        catalogue, known = self._catalogue, set(self._known)
        loose = [_loosely(catalogue.assets[asset]) for asset in self._known]
        uses = Counter(loose)
        alike = {key: asset for key, asset in zip(loose, self._known, strict=True) if uses[key] == 1}
        for asset, own in by_asset(rows).items():
            name = catalogue.assets[asset]
            if asset not in known and name not in catalogue.unwanted:
                rows["asset"][own] = alike.get(_loosely(name), asset)
        matched = np.isin(rows["asset"], self._known)
        unwanted = [catalogue.codes[name] for name in catalogue.unwanted & catalogue.codes.keys()]
        strays = rows[~matched & ~np.isin(rows["asset"], unwanted)]
        for file in np.unique(strays["file"]) if what else ():
            own = strays[strays["file"] == file]
            names = listed([catalogue.assets[asset] for asset in by_asset(own)])
            examples = listed([catalogue.assets[asset] for asset in self._known[:3]])
            message = "%r: %d %s match no asset, and are left out: %s. The assets have ids such as %s"
            notes.warning(message, catalogue.file_name(file), len(own), what, names, examples)
        return rows[matched]


class _Counter:
    """Makes the readings that no sensor gave: counts of codes, or signs of life where only logs exist."""

    def __init__(self, fleet: Fleet, catalogue: Catalogue, codes: Array, events: Array, has_readings: bool):
        self._catalogue = catalogue
        logged = codes if len(codes) or has_readings or fleet.sensors else events
        self._blank = logged[:1].copy()
        if not len(logged):
            return
        periods = [given.source.every for given in catalogue.sources if given.source.every]
        self._every = min(periods, default=fleet.tick or (1.0 if len(codes) else typical_step(events)))
        # A log covers all its assets from its first entry to its last.
        self._span = logged["time"].min(), max(logged["time"].max(), events["time"].max(initial=-np.inf))
        self._blank["values"], self._blank["event"], self._blank["tag"] = np.nan, 0, 0
        self._blank["values"][:, np.unique(codes["tag"]) - 1] = 0.0

    def readings(self, asset: int, codes: Array, events: Array, span: Array | None) -> Array:
        if not len(self._blank):
            return self._blank
        self._blank["asset"] = asset
        ends = np.sort(events["time"][np.isin(events["event"], ENDINGS)])
        first, last = self._span if span is None else span
        return counted(
            codes[codes["time"] >= first], ends, (first, last), self._every, self._blank, self._catalogue
        )


def _loosely(name: str) -> tuple[str, ...]:
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", re.sub(r"\.0$", "", fold(name))))
