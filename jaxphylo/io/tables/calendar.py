"""One date as people write it, as a range of decimal years."""

import datetime
import re
from typing import NamedTuple

from jaxphylo.io.table import number

Range = tuple[float, float]
UNKNOWN: Range = (float("-inf"), float("inf"))

_BLANKS = {"", "?", "-", "--", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "unknown"}
_BLANKS |= {"missing", "not collected", "not applicable", "not provided"}
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(r"[t ]\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_PARTS = re.compile(r"[-/., _]+")
_MASKED = re.compile(r"x+|\?+|00")
_BETWEEN = re.compile(r"\s*(?::|\.\.+|\bto\b|\u2013|\s-\s|;)\s*|,\s*|/|-")


class Written(NamedTuple):
    """A date's range if its day comes before its month, and if after; None where it cannot."""

    day_first: Range | None
    month_first: Range | None

    @classmethod
    def plainly(cls, span: Range) -> "Written":
        return cls(span, span)


def _start(day: datetime.date, hours: float = 0) -> float:
    days = datetime.date(day.year, 12, 31).timetuple().tm_yday
    return day.year + (day.timetuple().tm_yday - 1 + hours / 24) / days


def decimal_year(day: datetime.date) -> float:
    """At noon."""
    return _start(day, 12)


def iso_date(year: float) -> str:
    """The day in which a decimal year falls, and "" outside the years 1 to 9999."""
    if not 1 <= year < 10000:
        return ""
    days = datetime.date(int(year), 12, 31).timetuple().tm_yday
    return (datetime.date(int(year), 1, 1) + datetime.timedelta(int(year % 1 * days))).isoformat()


def _month(word: str) -> int | None:
    names = _MONTHS.split()
    found = [at for at, name in enumerate(names, 1) if len(word) > 2 and name.startswith(word)]
    return found[0] if found else None


def _range(year: str, month: str = "x", day: str = "x") -> Range | None:
    if digits := re.fullmatch(r"(\d{0,3})[x?]+", year) if len(year) == 4 else None:
        size = 10 ** (4 - len(digits[1]))
        return (int(digits[1]) * size, (int(digits[1]) + 1) * size) if digits[1] else UNKNOWN
    try:
        if not re.fullmatch(r"\d{4}", year) or len(day) > 4:
            return None
        if _MASKED.fullmatch(month):
            return int(year), int(year) + 1
        first = datetime.date(int(year), _month(month) or int(month), 1)
        if _MASKED.fullmatch(day):
            return _start(first), _start((first + datetime.timedelta(31)).replace(day=1))
        noon = decimal_year(first.replace(day=int(re.sub("st|nd|rd|th", "", day))))
    except (ValueError, OverflowError):
        return None
    return noon, noon


def _single(text: str, years: bool) -> Written | None:
    if years and re.fullmatch(r"(19|20)\d{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    is_year = years and re.fullmatch(r"[12]\d{3}", text)
    if not is_year and (value := number(text)) is not None:
        return Written.plainly((value, value)) if abs(value) < 1e12 else None
    parts = _PARTS.split(_CLOCK.sub("", text).rstrip("."))
    if len(parts) > 3:
        return None
    if re.fullmatch(r"[\dx?]{4}", parts[0]):
        readings = [_range(*parts)] * 2
    elif len(parts) < 3:
        readings = [_range(*parts[::-1])] * 2
    else:
        one, other, year = parts
        readings = [_range(year, other, one), _range(year, one, other)]
        if _month(one) or _month(other):
            readings = [readings[bool(_month(one))]] * 2
    return Written(*readings) if any(readings) else None


def parse_date(cell: str, *, years: bool = True) -> Written | None:
    """None if the cell is no date. With `years`, a bare year stands for the whole of it."""
    text = cell.strip().lstrip("'").lower()
    if text in _BLANKS:
        return Written.plainly(UNKNOWN)
    text = re.sub(r"^b?[\[(]\s*(.*?)\s*[\])]$", r"\1", text)
    is_listed = text != cell.strip().lstrip("'").lower() and "," in text
    if not is_listed and (found := _single(text, years)):
        return found
    for cut in _BETWEEN.finditer(text):
        first, last = _single(text[: cut.start()], years), _single(text[cut.end() :], years)
        if first and last:
            spans = [
                (a[0], b[1]) if a and b and a[0] <= b[1] else None
                for a, b in zip(first, last, strict=True)
            ]
            if any(spans):
                return Written(*spans)
    return None
