"""The syntax of NEXUS: blocks of commands, with comments and quoted words."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from jaxphylo.io.alignments.rows import QUOTED, quote, unquote
from jaxphylo.io.text import Document

_SPECIAL = re.compile(r"""[\[;'"]""")
_BRACKET = re.compile(r"[\[\]]")
_QUOTED = re.compile(rf'{QUOTED}|"[^"\n]*"')
_KEYWORD = re.compile(r"\s*(?:#nexus\s*)?(\w*)", re.IGNORECASE)
_IN_WORD = re.compile(r"\[(?<=\w\[)[^\[\]\n]*\](?=\w)")
_WORD = re.compile(rf"""{QUOTED}|"[^"]*"|[=,]|[^\s=,]+""")


@dataclass(frozen=True)
class Command:
    """A command, without its keyword and semicolon.

    Comments in `text` are blanked out, so that it lines up with the document from `offset` on.
    `block` and `keyword` are in lower case, and `block_number` tells blocks of one name apart.
    """

    block: str
    block_number: int
    keyword: str
    text: str
    offset: int
    line: int
    document: Document

    def joined(self) -> str:
        """`text` without the comments that stand inside a word, which NEXUS does not end there."""
        edges, end = [0], self.offset + len(self.text)
        for comment in _IN_WORD.finditer(self.document.text, self.offset + 1, end):
            start, stop = comment.start() - self.offset, comment.end() - self.offset
            if self.text[start:stop].isspace():  # and so not part of a quoted word
                edges += start, stop
        spans = zip(edges[::2], [*edges[1::2], None], strict=True)
        return "".join(self.text[start:stop] for start, stop in spans)

    def words(self) -> list[str]:
        """The words as written, with `=` and `,` as words of their own."""
        return _WORD.findall(self.joined())

    def settings(self) -> dict[str, str]:
        """The `key=value` pairs under lower-case keys. A key alone has the value "yes"."""
        words = self.words()[::-1]
        settings = {}
        while words:
            key, value = words.pop().lower(), "yes"
            if len(words) > 1 and words[-1] == "=":
                words.pop()
                value = unquote(words.pop()).strip('"')
            settings[key] = value
        return settings


def is_on(settings: dict[str, str], key: str, default: bool = False) -> bool:
    """A switch that is written as `KEY`, `KEY=YES`, `KEY=NO` or `NOKEY`."""
    if key in settings:
        return settings[key].lower() not in ("no", "false")
    return default and f"no{key}" not in settings


def recognises(document: Document) -> bool:
    return bool(re.match(r"(\[[^\]]*\]\s*)*(#\s*nexus|begin\s+\w+\s*;)", document.head, re.I))


def commands(document: Document) -> Iterator[Command]:
    """The commands inside blocks, in order. A last semicolon or END may be missing."""
    block, block_number, line = "", 0, 1
    for offset, text in _statements(document):
        match = _KEYWORD.match(text)
        assert match is not None
        keyword, start = match[1].lower(), match.end()
        if keyword == "begin":
            block, block_number = text[start:].strip().lower(), block_number + 1
        elif keyword in ("end", "endblock"):
            block = ""
        elif block and keyword:
            first_line = line + text.count("\n", 0, start)
            yield Command(
                block, block_number, keyword, text[start:], offset + start, first_line, document
            )
        elif not block and (begin := re.search(r"\bbegin\s+(\w+)\s*$", text, re.IGNORECASE)):
            block, block_number = begin[1].lower(), block_number + 1  # after a title or a note
        line += text.count("\n")


def _statements(document: Document) -> Iterator[tuple[int, str]]:
    """The offset and the text, with comments blanked, of each stretch between semicolons."""
    text = document.text
    pieces: list[str] = []
    start = copied = position = 0
    while match := _SPECIAL.search(text, position):
        at, position = match.span()
        if match[0] == ";":
            yield start, "".join([*pieces, text[copied:at]])
            pieces, start, copied = [], position, position
        elif match[0] == "[":
            position = _comment_end(document, at)
            blank = "\n".join(" " * len(line) for line in text[at:position].split("\n"))
            pieces += [text[copied:at], blank]
            copied = position
        elif not at or text[at - 1].isspace() or text[at - 1] in "=,(;:]*-":
            # Only a quote that starts a word opens one: O'Hara and 5' are ordinary text.
            if quoted := _QUOTED.match(text, at):
                position = quoted.end()
            elif match[0] == "'":
                raise document.error("this quote is never closed", document.line_at(at))
    yield start, "".join([*pieces, text[copied:]])


def _comment_end(document: Document, start: int) -> int:
    depth = 0
    for bracket in _BRACKET.finditer(document.text, start):
        depth += 1 if bracket[0] == "[" else -1
        if not depth:
            return bracket.end()
    raise document.error("this comment is never closed", document.line_at(start))


def name_key(name: str) -> str:
    """NEXUS tells neither an underscore from a space nor the cases apart."""
    return name.replace("_", " ").casefold()


def word(name: str) -> str:
    """A name as a NEXUS word."""
    is_plain = re.fullmatch(r"[A-Za-z0-9_.]+", name) and name.lower() not in ("end", "endblock")
    return name if is_plain else quote(name)
