"""From a CSV, TSV or Excel file, or a DataFrame, to rows of cells."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from epiframe.errors import InputError, unknown
from epiframe.files import MEGABYTE, is_western, read_bytes, unicode_encoding

LARGEST_FILE = 100 * MEGABYTE
LARGEST_WORKBOOK = 500 * MEGABYTE
MOST_CELLS = 20_000_000
# In order of preference: a tab or semicolon is seldom there for any other reason, but a comma often is.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "mac_roman",
    "cp850",
    "cp1253",
    "cp1254",
    "cp1256",
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "big5",
)

Cell = str | float | datetime


@dataclass(frozen=True)
class Row:
    number: int
    cells: tuple[Cell, ...]

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def __str__(self) -> str:
        return " | ".join(shown(cell) for cell in self.cells if cell != "")[:70]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty. `form` says how the file was read."""

    rows: Sequence[Row]
    form: str
    delimiter: str = ""


def shown(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def folded(text: Cell) -> str:
    """What is left of a name once case and stray spaces are set aside."""
    return " ".join(unicodedata.normalize("NFKC", shown(text)).casefold().split())


def as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        text = value.replace("\ufeff", "").replace("\u200b", "").strip()
        # The guards that keep a spreadsheet from converting a value.
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, date):
        return datetime(*value.timetuple()[:6])
    return float(value) if hasattr(value, "__float__") and not isinstance(value, bool) else str(value)


def read_sheet(
    source: Any, wanted: Sequence[str] = (), sheet: str | int | None = None, encoding: str | None = None
) -> Sheet:
    """`wanted` are names expected in the table; they settle a doubtful code page or sheet."""
    if not isinstance(source, Path):
        named = source.index.name is not None or source.index.nlevels > 1 or source.index.dtype.kind != "i"
        frame = source.reset_index() if named else source
        return Sheet(_rows(enumerate([frame.columns, *frame.itertuples(index=False)], 1)), "a DataFrame")
    content = read_bytes(source, LARGEST_FILE)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(content, wanted, sheet)
    text, encoding = _decoded(content, wanted, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("is not a table of text or an Excel workbook; save it as CSV or .xlsx")
    if sum(map(text.count, "\n\t;,")) > MOST_CELLS:
        raise InputError(f"has more than the limit of {MOST_CELLS:,} cells; keep only the rows that you need")
    declared = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    rows = _split("\n" + text[declared.end() :] if declared else text, delimiter, strict=True)
    return Sheet(
        rows, f"{encoding} text, separated by {DELIMITERS.get(delimiter, repr(delimiter))}", delimiter
    )


def _rows(numbered: Any) -> list[Row]:
    rows = []
    for number, values in numbered:
        cells = [as_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, tuple(cells)))
    return rows


def _decoded(content: bytes, wanted: Sequence[str], encoding: str | None) -> tuple[str, str]:
    encoding = encoding or unicode_encoding(content) or _code_page(content, wanted)
    try:
        return content.decode(encoding), encoding.removesuffix("-sig")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"cannot be read as {encoding} ({error}); set `encoding`, or save the file as UTF-8"
        ) from None


def _code_page(content: bytes, wanted: Sequence[str]) -> str:
    """Digits read the same in every code page, so only the spelling of names is at stake."""
    names = [folded(name) for name in wanted if not name.isascii()]
    for page in CODE_PAGES if names else ():
        text = folded(content[:MEGABYTE].decode(page, "replace"))
        if all(name in text for name in names) and _decodes(content, page):
            return page
    if is_western(content):
        return "cp1252"
    if not wanted:
        raise InputError(
            "is in a code page that cannot be told for sure; set `encoding`, or save it as UTF-8"
        )
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "latin-1"


def _decodes(content: bytes, page: str) -> bool:
    try:
        content.decode(page)
    except UnicodeError:
        return False
    return True


def _split(text: str, delimiter: str, strict: bool = False) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +", "", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = _rows((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        if not strict:
            return []
        raise InputError(
            f"cannot be split into cells ({error}); look for a stray quote", f"row {reader.line_num}"
        ) from None
    for row in rows if strict else ():
        # An unclosed quote swallows the rows after it.
        swallowed = [
            cell
            for cell in row.cells
            if isinstance(cell, str) and re.search(rf"\n[^\n]*\d{re.escape(delimiter)}\d", cell)
        ]
        if swallowed:
            raise InputError(
                "a quote is opened and runs over the next rows; close or remove it",
                f"row {row.number - swallowed[0].count(chr(10))}",
            )
    return rows


def _delimiter(text: str) -> str:
    """The delimiter that splits the most rows with numbers in them."""

    def score(delimiter: str) -> int:
        rows = _split(text[:200_000], delimiter)[:300]
        return sum(
            len(row.cells) > 1
            and any(re.fullmatch(r"[-−+]?\d[\d.,' \xa0\u202f]*", str(cell)) for cell in row.cells)
            for row in rows
        )

    scores = Counter({delimiter: score(delimiter) for delimiter in DELIMITERS if delimiter in text})
    marked = max((count for delimiter, count in scores.items() if delimiter != " "), default=0)
    best = marked if marked >= 0.2 * scores[" "] else scores[" "]
    return next(
        (delimiter for delimiter in DELIMITERS if scores[delimiter] >= 0.6 * best > 0),
        max(DELIMITERS, key=lambda d: text.count(d) * (d != " ")),
    )


def _workbook(content: bytes, wanted: Sequence[str], sheet: str | int | None) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if sheet is None else [_sheet_name(book.sheet_names, sheet)]
        tables = {
            name: _rows(enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1))
            for name in names
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot be opened as a workbook ({error}); save it again as .xlsx or CSV") from None
    filled = [name for name, rows in tables.items() if len(rows) > 1] or names[:1]
    needed = set(map(folded, wanted))
    fitting = [
        name for name in filled if needed <= {folded(cell) for row in tables[name][:50] for cell in row.cells}
    ] or filled
    if len(fitting) > 1:
        raise InputError(
            f"has several sheets that could be meant ({', '.join(fitting)}); choose one with `sheet`"
        )
    return Sheet(tables[fitting[0]], f"the sheet '{fitting[0]}' of a workbook")


def _sheet_name(names: list[str], sheet: str | int) -> str:
    for position, name in enumerate(names, 1):
        if folded(name) == folded(str(sheet)) or (position == sheet and str(sheet) not in names):
            return name
    raise InputError(unknown("sheet", str(sheet), names))


def _check_size(content: bytes) -> None:
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > LARGEST_WORKBOOK:
            raise InputError(
                f"unpacks to more than the limit of {LARGEST_WORKBOOK // MEGABYTE} MB; "
                "export the sheet as CSV"
            )
        for name in archive.namelist():
            with archive.open(name) as part:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            width = sum(26**k * (letter - 64) for k, letter in enumerate(extent[1][::-1])) if extent else 0
            if extent and width * int(extent[2]) > 5 * MOST_CELLS:
                raise InputError(
                    f"has a sheet of more than the limit of {5 * MOST_CELLS:,} cells; delete its stray cells"
                )
