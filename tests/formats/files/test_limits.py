"""Input past any sane size is refused before it fills the memory."""

import gzip
import io
import zipfile

import pytest

from streamrul.config.load import load_config
from streamrul.errors import InputError
from streamrul.formats.files import source
from tests.formats.samples import INPUTS, read

HEAD = b"asset,time,dp\n"


@pytest.mark.parametrize("start", [HEAD, b'{"asset": "', b"PAR1"])
def test_a_small_gzip_that_expands_without_end(tmp_path, start):
    with pytest.raises(InputError, match="unpacks to over 300 times"):
        read(tmp_path, gzip.compress(start) + gzip.compress(b"1" * 2**24) * 256)


def test_endless_lines_and_endless_empty_lines(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"line 2: .*limit of 4,000,000"):
        read(tmp_path, HEAD + b"," * 5_000_000)
    with pytest.raises(InputError, match="empty lines"):
        read(tmp_path, HEAD + b"\n" * 4_000_000)
    monkeypatch.setattr(source, "_LONGEST_LINE", 2_000_000)
    with pytest.raises(InputError, match=r"line 1: .*limit of 2,000,000"):
        read(tmp_path, b'{"asset": "' + b"1" * 4_000_000)


def wide(columns):
    header = "".join(f"sensor{at}," for at in range(columns)) + "asset,time,dp\n"
    return header + "".join(f"{'1,' * columns}a,{time},2\n" for time in range(10))


def test_a_very_wide_header(tmp_path):
    assert [row[:3] for row in read(tmp_path, wide(20_000))] == [("a", time, 2) for time in range(10)]
    with pytest.raises(InputError, match="the limit is 50000"):
        read(tmp_path, wide(50_000))


@pytest.mark.parametrize(("name", "cell"), [("input", "Z1048576"), ("corner", "XFD1048576")])
def test_a_workbook_with_one_far_cell(tmp_path, name, cell):
    with pytest.raises(InputError, match=f"reaches to cell {cell}"):
        read(tmp_path, (INPUTS / "xlsx-stray-cell" / f"{name}.xlsx").read_bytes())


def test_a_small_workbook_with_one_huge_text(tmp_path):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", b"a" * 25_000_000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(tmp_path, file.getvalue())


def test_a_config_nested_without_end(tmp_path):
    (path := tmp_path / "fleet.toml").write_text(f"[fleets.pumps]\nhorizons = {'[' * 5000}{']' * 5000}")
    with pytest.raises(InputError, match="nested"):
        load_config(path)
