"""A table of what is known of each taxon. Every cell stays the text that it is."""

import logging
import os
from collections.abc import Mapping, Sequence
from unicodedata import normalize

from jaxphylo.core.errors import InputError, excerpt, listing
from jaxphylo.core.names import list_names, spelling_key
from jaxphylo.io.table import Row, name_in, read_table
from jaxphylo.io.text import Document, FilePath, read_document

logger = logging.getLogger(__name__)

MetadataSource = FilePath | Mapping[str, str]


def metadata_column(
    source: MetadataSource, column: str | None, names: Sequence[str]
) -> tuple[str, list[str | None]]:
    """A column's title, and its value for each of the names, or None.

    The source is a table with a header row, or a mapping of names to values.
    """
    wanted = {spelling_key(name) for name in names}
    if isinstance(source, Mapping):
        title, place = column or "Group", "the metadata"
        values = {str(name): "" if v is None else str(v) for name, v in source.items()}
    elif isinstance(source, str | os.PathLike):
        document = read_document(source)
        place = document.path
        title, values = _column(document, column, wanted)
    else:
        raise InputError(f"metadata must be a path or a mapping, not {type(source).__name__}")
    respelled = {spelling_key(name): value for name, value in values.items()}
    found = [values.get(name, respelled.get(spelling_key(name))) for name in names]
    if absent := [name for name, value in zip(names, found, strict=True) if value is None]:
        spare = [name for name in values if spelling_key(name) not in wanted][:5000]
        listed = list_names(absent, closest_among=spare)
        logger.warning(
            "%s has no row for %d of the %d tips: %s", place, len(absent), len(names), listed
        )
    if not any(found):
        raise InputError(f"{place} has no value of {excerpt(title)} for any tip of the tree")
    return title, [value or None for value in found]


def _column(document: Document, column: str | None, wanted: set[str]) -> tuple[str, dict[str, str]]:
    table = read_table(document)
    # A row with a name and no value looks like a note, if it is the last.
    header, *rows = [*table.rows, *table.notes]
    for cause, line in table.remarks:
        document.warn(cause, line)
    key = _name_column(document, header, rows, wanted)
    if spelling_key(_cell(header, key)) in wanted:
        raise document.error("the first row must hold the columns' titles, not a tip", header.line)
    chosen = _titled(document, header, column, key)
    values: dict[str, str] = {}
    lines: dict[str, int] = {}
    for row in rows:
        name, value = _cell(row, key), " ".join(normalize("NFC", _cell(row, chosen)).split())
        if spelling_key(name) in wanted:
            if len(row.cells) > len(header.cells):
                cause = f"the row has {len(row.cells)} cells, and the header {len(header.cells)}"
                raise document.error(f"{cause}; is a separator not in quotes?", row.line)
            if values.get(name, value) != value:
                cause = f"{excerpt(name)} has another {excerpt(_cell(header, chosen))} on line"
                raise document.error(f"{cause} {lines[name]}", row.line)
        values[name], lines[name] = value, row.line
    return _cell(header, chosen), values


def _cell(row: Row, index: int) -> str:
    return name_in(row.cells[index]) if index < len(row.cells) else ""


def _name_column(document: Document, header: Row, rows: list[Row], wanted: set[str]) -> int:
    """The first of the columns that hold the most tips, whatever its title."""
    counts = [
        len(wanted.intersection(spelling_key(_cell(row, index)) for row in rows))
        for index in range(len(header.cells))
    ]
    if not max(counts):
        cause = f"no column holds the names of the tree's tips, such as {excerpt(min(wanted))}"
        raise document.error(cause, header.line)
    return counts.index(max(counts))


def _titled(document: Document, header: Row, column: str | None, key: int) -> int:
    titles = {index: _cell(header, index) for index, cell in enumerate(header.cells) if cell}
    others = [index for index in titles if index != key]
    choices = listing((repr(titles[index]) for index in others), 30)
    if column is None:
        if len(others) != 1:
            raise document.error(f"choose a column with --colour: {choices}", header.line)
        return others[0]
    found = [index for index, title in titles.items() if title == column] or [
        index for index, title in titles.items() if _plain(title) == _plain(column)
    ]
    if len(found) != 1:
        cause = f"{len(found) or 'no'} columns are called {excerpt(column)}; there are {choices}"
        raise document.error(cause, header.line)
    return found[0]


def _plain(title: str) -> str:
    return spelling_key(" ".join(title.lstrip("#").split())).casefold()
