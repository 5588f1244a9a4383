"""The dates of samples: from a table, from a mapping, or from the ends of their names."""

import datetime
import logging
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.names import list_names, note_respelling, spelling_key
from jaxphylo.io.table import Row, name_in, read_table, separator_of
from jaxphylo.io.tables.calendar import UNKNOWN, Range, decimal_year, parse_date
from jaxphylo.io.text import Document, FilePath, read_document

logger = logging.getLogger(__name__)

DatesSource = FilePath | Mapping[str, Any]

_NAME_HEADERS = ("name", "strain", "taxon", "tip", "label", "sample", "id", "accession")
_DATE_HEADERS = ("date", "collectiondate", "samplingdate", "numdate", "decimaldate", "time", "year")
_IN_NAME = re.compile(r"[|_/@ :-]")
_SERIAL_DAYS = 20_000, 60_000  # what spreadsheets count for the years 1954 to 2064


class Entry(NamedTuple):
    name: str
    text: str
    line: int | None = None


def header_key(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def cell_of(row: Row, column: int | None) -> str:
    return row.cells[column] if column is not None and column < len(row.cells) else ""


def settled(entries: Sequence[Entry], path: str | None) -> list[Range]:
    """The entries' ranges. All must put day and month in one order, which some row must show."""
    counts = [int(e.text) for e in entries if re.fullmatch(r"-?\d{1,7}", e.text)]
    years = all(1000 <= count < 3000 for count in counts)
    if counts and all(_SERIAL_DAYS[0] < count < _SERIAL_DAYS[1] for count in counts):
        if any(re.match(r"\d{4}-", entry.text) for entry in entries):
            days = next(entry for entry in entries if entry.text.isdecimal())
            cause = f"{days.text} looks like a spreadsheet's count of days; format it as a date"
            raise InputError(cause, path=path, line=days.line)
        logger.warning(
            "%sdates such as %d are read as they stand, so the rate is for their unit; if they "
            "are a spreadsheet's days, format the column as dates and save it again",
            *(f"{path}: " if path else "", counts[0]),
        )
    readings = []
    for name, text, line in entries:
        if (written := parse_date(text, years=years)) is None:
            raise InputError(
                f"{excerpt(text)}, for {excerpt(name)}, is no date; write 2014.45, 2014-06-12, "
                "2014-06-XX, 2014 or 2014.2:2014.6, with all four digits of the year",
                path=path,
                line=line,
            )
        readings.append(written)
    against = [
        next((e for e, each in zip(entries, readings, strict=True) if not each[order]), None)
        for order in (0, 1)
    ]
    if against[0] and against[1]:
        raise InputError(
            f"{excerpt(against[0].text)} has the month first, but {excerpt(against[1].text)} "
            "has the day first; write dates as YYYY-MM-DD",
            path=path,
            line=against[0].line,
        )
    doubtful = [e for e, each in zip(entries, readings, strict=True) if each[0] != each[1]]
    if doubtful and not any(against):
        raise InputError(
            f"{excerpt(doubtful[0].text)} may have the day or the month first, and no other date "
            "settles it; write dates as YYYY-MM-DD",
            path=path,
            line=doubtful[0].line,
        )
    if proof := against[0] or against[1]:
        first = "month" if against[0] else "day"
        logger.info("dates are read with the %s first, as %s shows", first, excerpt(proof.text))
    return [each[bool(against[0])] or UNKNOWN for each in readings]


def _rows(document: Document) -> list[Row]:
    if separator_of(document) is not None:
        table = read_table(document)
        for remark in table.remarks:
            document.warn(*remark)
        return table.rows + table.notes  # a last row without a date looks like a note
    numbers, lines = document.lines()
    # With two columns, a name may hold spaces.
    has_more = len(titles := lines[0].casefold().split()) > 2 and "date" in titles
    cells = (line.strip().rsplit(None, -1 if has_more else 1) for line in lines)
    return [Row(at, own) for at, own in zip(numbers, cells, strict=True)]


def _date_column(document: Document, header: Row) -> int | None:
    keys = [header_key(cell) for cell in header.cells]
    found = [keys.index(word) for word in _DATE_HEADERS if word in keys]
    loose = [at for at, key in enumerate(keys) if re.search("^(date|datum)|date$", key)]
    if loose and not (found and keys[found[0]] not in ("time", "year")):
        if len(loose) > 1:
            titles = listing(excerpt(header.cells[at]) for at in loose)
            cause = f"the columns {titles} may all hold the dates; call the right one 'date'"
            raise document.error(cause, header.line)
        return loose[0]
    return found[0] if found else None


def _table_entries(document: Document, names: Sequence[str]) -> list[Entry]:
    rows, known = _rows(document), set(map(spelling_key, names))

    def is_known(row: Row, column: int) -> bool:
        return spelling_key(name_in(cell_of(row, column))) in known

    width = max(len(row.cells) for row in rows)
    hits = [sum(is_known(row, column) for row in rows) for column in range(width)]
    top = next((at for at, row in enumerate(rows) if is_known(row, int(np.argmax(hits)))), 1)
    headers = [at for at in range(top) if _date_column(document, rows[at]) is not None]
    header = rows[headers[-1]] if headers else Row(0, [])
    keys = [header_key(cell) for cell in header.cells]
    titled = [keys.index(word) for word in _NAME_HEADERS if word in keys]
    name = max([*titled, *range(width)], key=hits.__getitem__)
    date = _date_column(document, header)
    if date is None and width != 2:
        raise document.error("no column is headed 'date'", rows[0].line)
    rows = [row for row in rows if row.line > header.line and cell_of(row, name)]
    if date is None:
        date = 1 - name
        if rows and not is_known(rows[0], name):  # a count of the rows, or another header
            is_data = cell_of(rows[0], date) and parse_date(cell_of(rows[0], date))
            rows = rows[not is_data :]
    for row in rows:
        if header.cells and len(row.cells) > len(header.cells) and is_known(row, name):
            cause = "this row has more cells than the header; is a comma in a date not quoted?"
            raise document.error(cause, row.line)
    apart = [keys.index(word) for word in ("month", "day") if word in keys]
    columns = [date, *apart] if keys[date : date + 1] == ["year"] and "month" in keys else [date]

    def text(row: Row) -> str:
        return "-".join(cell_of(row, at) or "XX" for at in columns) if cell_of(row, date) else ""

    return [Entry(name_in(cell_of(row, name)), text(row), row.line) for row in rows]


def _ending(name: str) -> str:
    """The longest end of a name that is one date. A range needs brackets there."""
    for cut in _IN_NAME.finditer(name):
        text = name[cut.end() :]
        # In A/Texas/12/2007, 12 numbers the isolate: only a whole date may start with less.
        forms = r"[12]\d{3}(?:[-/_.][\dXx]{1,2}){2}|[12]\d{3}(?:-[\dXx]{2})?|\d+\.\d+|\d{8}|\[.*\]"
        if cut[0] in "|@ " or name[: cut.start()].count(cut[0]) == 0:
            forms += r"|\d\d?([-/.])(\d\d?|[A-Za-z]{3})\1[12]\d{3}"
        if re.fullmatch(forms, text) and parse_date(text):
            return text
    return ""


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date) and value == value:  # pandas' NaT is a date too
        return repr(decimal_year(value))
    if isinstance(value, tuple | list) and len(value) == 2:
        return ":".join(map(_as_text, value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "" if math.isnan(value) else repr(float(value))
    return "" if value is None else str(value)


def _matched(entries: list[Entry], names: Sequence[str], path: str | None) -> list[Entry]:
    """The entries that name a tip, spelled as it is."""
    exact, by_key = set(names), {spelling_key(name): name for name in names}
    spelling = {
        name: name if name in exact else by_key[spelling_key(name)]
        for name, _, _ in entries
        if spelling_key(name) in by_key
    }
    note_respelling(spelling)
    found = set(spelling.values())
    spare = [entry.name for entry in entries if entry.name not in spelling]
    missing = [name for name in names if name not in found]
    if not found:
        cause = f"no name here is one of the tips: {list_names(spare[:3], closest_among=names)}"
        raise InputError(cause if spare else "there are no dates here", path=path)
    place = f"{path}: " if path else ""
    if missing:
        listed = list_names(missing, closest_among=spare)
        logger.warning("%sno date for %d of the tips: %s", place, len(missing), listed)
    if spare:
        say = logger.warning if missing else logger.info
        say("%s%d of the dates belong to no tip: %s", place, len(spare), list_names(spare))
    return [e._replace(name=spelling[e.name]) for e in entries if e.name in spelling]


def read_dates(source: DatesSource, names: Sequence[str]) -> NDArray[np.float64]:
    """[tip, 2]: the earliest and latest date, infinite where unknown. `source` may be "names"."""
    path = None
    if isinstance(source, str) and source == "names":
        entries = [Entry(name, _ending(name)) for name in names]
    elif isinstance(source, str | os.PathLike):
        document = read_document(source)
        path = document.path
        entries = _table_entries(document, names)
    elif hasattr(source, "items"):
        entries = [Entry(str(name), _as_text(value)) for name, value in source.items()]
    else:
        raise InputError(f"dates must be a path, 'names' or a mapping, not {type(source).__name__}")
    own = _matched(entries, names, path)
    # The rows of other samples may settle the order of day and month, but cannot be at fault.
    lines = {entry.line for entry in own}
    others = [
        e for e in entries if e.line not in lines and (w := parse_date(e.text)) and not all(w)
    ]
    ranges: dict[str, tuple[Range, Entry]] = {}
    for entry, span in zip(own, settled(own + others, path), strict=False):
        if (first := ranges.setdefault(entry.name, (span, entry)))[0] != span:
            where = f" on line {first[1].line}" if entry.line else ""
            cause = f"{excerpt(entry.name)} has another date{where}: {excerpt(first[1].text)}"
            raise InputError(cause, path=path, line=entry.line)
    table = np.array([ranges[name][0] if name in ranges else UNKNOWN for name in names], float)
    if not np.isfinite(table).any():
        cause = "no tip has a date" if source != "names" else "no name ends in a date, as in A_2014"
        raise InputError(cause, path=path)
    if blank := [name for name, (span, _) in ranges.items() if span == UNKNOWN]:
        logger.warning("%d of the tips' dates are blank: %s", len(blank), list_names(blank))
    # 20XX does not reach into the future.
    vague = np.array([bool(re.match(r"\d+[xX?]", ranges[n][1].text)) for n in ranges])
    rows = np.flatnonzero(np.isin(names, np.array(list(ranges))[vague]))
    latest = np.delete(table[:, 1], rows)
    latest = latest[np.isfinite(latest)].max(initial=-np.inf)
    table[rows[(table[rows, 0] < latest) & (latest < table[rows, 1])], 1] = latest
    return table
