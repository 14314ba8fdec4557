"""A small fleet and its readings, shared by the tests of every format."""

import math
from pathlib import Path

from streamrul.config.load import parse_fleet
from streamrul.formats.files.reader import read_files

SIGNALS = {"dp": {"fails_above": 2000}, "flow": {"role": "condition"}}
INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"
BAD = -math.inf
NOON = 1_767_614_400  # 2026-01-05T12:00:00Z


def pumps(**settings):
    return parse_fleet("pumps", {"time_unit": "h", "signals": SIGNALS} | settings)


def listed(readings):
    """(asset, time, each signal or None, event) for each reading."""
    columns = zip(
        readings.assets, readings.time.tolist(), readings.values.tolist(), readings.event, strict=True
    )
    return [
        (asset, time, *(None if math.isnan(value) else value for value in values), int(event))
        for asset, time, values, event in columns
    ]


def read(folder, *contents, **settings):
    """Save each text or bytes as a file, and list the readings of them all."""
    paths = [folder / f"{name}.csv" for name in "abcdef"[: len(contents)]]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return [row for batch in read_files(paths, pumps(**settings)) for row in listed(batch)]


def save(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def read_folder(folder, files, *sources, **settings):
    """Save the files under their names, and list the folder's readings, each with its age at the end."""
    save(folder, files)
    batches = read_files([folder], pumps(sources=sources, **settings))
    return [
        (*row, None if math.isnan(age) else age)
        for batch in batches
        for row, age in zip(listed(batch), batch.age.tolist(), strict=True)
    ]
