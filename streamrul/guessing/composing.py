"""Puts the kinds of files together as one config: the first sets the fleet's keys, the rest are sources."""

from dataclasses import replace
from pathlib import Path

from streamrul.config.inputs import OWN_FIELDS, Spelling
from streamrul.formats.cells import as_word, fold
from streamrul.guessing.draft import Draft, Line, Lines, Part
from streamrul.guessing.files import Kind, is_sheet, patterns_for, topic_word
from streamrul.guessing.names import short_name
from streamrul.guessing.shape import Shape


def compose(name: str, kinds: list[Kind]) -> Draft:
    main = kinds[0].shape
    draft = Draft(name, dict(main.settings))
    # Words for events differ from log to log, so only those of the readings are the whole fleet's.
    fleets_fields = ("asset", "time") if main.holds != "readings" else OWN_FIELDS
    draft.fields = {ours: line for ours, line in main.fields.items() if ours in fleets_fields}
    if main.holds != "readings":
        draft.settings.pop("events", None)
    names = _Names(draft, [kind.shape for kind in kinds])
    for kind in kinds:
        names.add(kind.shape)
        others = [
            path.parent if is_sheet(path) else path
            for other in kinds
            if other is not kind
            for path in other.paths
        ]
        draft.sources += _sources(kind, others, _own_keys(kind.shape, draft))
    spelled = fold if main.is_table else str  # a message's fields are case-sensitive
    draft.fields = {
        ours: line for ours, line in draft.fields.items() if line.guessed or spelled(str(line.value)) != ours
    }
    _add_parts(draft, [kind.shape for kind in kinds])
    return draft


def _sources(kind: Kind, others: list[Path], keys: Lines) -> list[Lines]:
    def files(pattern: str) -> Lines:
        return {"files": Line(pattern, "the files that these keys are for", True)}

    sources = []
    plain = [path for path in kind.paths if not is_sheet(path)]
    if plain and (keys or kind.pattern):
        sources += [files(pattern) | keys for pattern in patterns_for(replace(kind, paths=plain), others)]
    for sheet in filter(is_sheet, kind.paths):
        own = {"sheet": Line(sheet.stem)}
        if (named := kind.shape.settings.get("asset_id")) and "{file}" in named.value:
            own["asset_id"] = Line(named.value.replace("{file}", sheet.stem), "after its sheet", True)
        sources.append(files(sheet.parent.name) | keys | own)
    return sources


def _own_keys(shape: Shape, draft: Draft) -> Lines:
    keys = dict(shape.own)
    if shape.holds == "nothing":
        return keys
    for key, line in shape.settings.items():
        if key in Spelling.model_fields and line.value != draft.settings.get(key, Line(None)).value:
            keys[key] = line
    if "time_format" in draft.settings and "time_format" not in shape.settings and "time" in shape.fields:
        keys["time_format"] = Line("auto")
    fields = {
        ours: line
        for ours, line in shape.fields.items()
        if line.value != draft.fields.get(ours, Line(ours)).value or (ours, shape.holds) == ("time", "assets")
    }
    if fields:
        doubts = "; ".join(f"{ours}: {line.note}" for ours, line in fields.items() if line.guessed)
        keys["fields"] = Line({ours: line.value for ours, line in fields.items()}, doubts, bool(doubts))
    return keys


class _Names:
    """Gives each column one name of ours, whichever files have it."""

    def __init__(self, draft: Draft, shapes: list[Shape]) -> None:
        self._draft, self._given = draft, set[str]()
        self._theirs = {fold(name) for shape in shapes for name in (*shape.signals, *shape.categories)}

    def add(self, shape: Shape) -> None:
        draft = self._draft
        for theirs, ours in ((shape.signals, draft.signals), (shape.categories, draft.categories)):
            for column, line in theirs.items():
                if fold(column) not in self._given:
                    self._given.add(fold(column))
                    taken = {*OWN_FIELDS, *draft.signals, *draft.categories, *self._theirs - {fold(column)}}
                    name = short_name(f"asset {column}" if fold(column) in OWN_FIELDS else column, taken)
                    ours[name], draft.fields[name] = line, Line(column)


def _add_parts(draft: Draft, shapes: list[Shape]) -> None:
    columns = {column: levels for shape in shapes for column, levels in shape.parts.items()}
    words = {as_word(level): level for levels in columns.values() for level in levels}
    # A column whose words the first log does not use, such as a cause, names no parts.
    leading = set(map(as_word, next(iter(columns.values()), ())))
    columns = {column: levels for column, levels in columns.items() if leading & set(map(as_word, levels))}
    parts = sorted({as_word(level) for levels in columns.values() for level in levels})
    for word in parts if len(parts) > 1 else ():
        name = short_name(topic_word(word) or "part", draft.parts).replace("_", "-")
        note = "each part has its own lives; rows with another value here are passed over"
        draft.parts[name] = Part(Line(dict.fromkeys(columns, words[word]), note, True), dict(draft.signals))
