import csv
import io
import re

import openpyxl
import pytest


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_text(rows, separator=",", mark=".", encoding="utf-8", end="\n", above="", quoting=csv.QUOTE_MINIMAL):
    def local(cell):
        return cell.replace(".", mark) if re.fullmatch(r"-?[0-9.]+ ?%?", cell) else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([map(local, row) for row in rows])
    return (above + text.getvalue()).encode(encoding)


def as_workbook(rows):
    def stored(cell):
        return float(cell) if re.fullmatch(r"-?[0-9.]+", cell) else cell or None

    book = openpyxl.Workbook()
    for row in [["Survey of the spring"], [], *([None, *map(stored, row)] for row in rows)]:
        book.active.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


SAVERS = {
    "plain": as_text,
    "german excel": lambda rows: as_text(rows, ";", ",", "windows-1252", "\r\n"),
    "unicode text": lambda rows: as_text(rows, "\t", ".", "utf-16", "\r\n"),
    "french tabs": lambda rows: as_text(rows, "\t", ",", "utf-8-sig"),
    "quoted commas": lambda rows: as_text(rows, ",", ",", quoting=csv.QUOTE_ALL),
    "spaces": lambda rows: as_text(rows, " ", quoting=csv.QUOTE_ALL),
    "title": lambda rows: as_text(rows, "|", above="Survey of a and b, spring 2020\n\n"),
    "xlsx": as_workbook,
}


@pytest.fixture(params=SAVERS)
def saved(request, tmp_path):
    """Writes a plain CSV text as it would be saved elsewhere."""

    def save(text):
        (path := tmp_path / "table").write_bytes(SAVERS[request.param](list(csv.reader(text.splitlines()))))
        return path

    return save


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return path

    return write
