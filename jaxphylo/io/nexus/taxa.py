"""The taxa of a NEXUS file, which later blocks may name by number or in another case."""

from collections.abc import Sequence

from jaxphylo.core.names import spelling_key
from jaxphylo.io.alignments.rows import unquote
from jaxphylo.io.nexus.commands import Command, name_key


def labels_in(taxlabels: Command) -> list[str]:
    words = (word for word in taxlabels.words() if word != ",")
    return [word[1:-1] if word[0] == word[-1] == '"' else unquote(word) for word in words]


def linked_taxlabels(commands: Sequence[Command], user: Command) -> Command | None:
    """The TAXLABELS that a command goes by: those of its block's LINK, or the last before it."""
    earlier = [command for command in commands if command.offset < user.offset]
    candidates = [command for command in earlier if command.keyword == "taxlabels"]
    links = [c for c in earlier if c.keyword == "link" and c.block_number == user.block_number]
    if len(candidates) > 1 and links:
        wanted = name_key(links[-1].settings().get("taxa", ""))
        titled = {
            command.block_number
            for command in earlier
            if command.keyword == "title" and name_key(unquote(command.text.strip())) == wanted
        }
        candidates = [c for c in candidates if c.block_number in titled] or candidates
    return candidates[-1] if candidates else None


class Taxa:
    """Known names. The `declared` ones also have numbers, from 1."""

    def __init__(self, declared: Sequence[str] = ()) -> None:
        self.declared = tuple(declared)
        self.known: set[str] = set()
        self._alike: dict[str, list[str]] = {}
        self._by_number = {str(number): name for number, name in enumerate(declared, 1)}
        self.add(declared)

    def add(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.known:
                self.known.add(name)
                self._alike.setdefault(name_key(name), []).append(name)

    def numbers(self) -> dict[str, str]:
        """The name for each number that is not itself a name."""
        return {key: name for key, name in self._by_number.items() if key not in self.known}

    def find(self, word: str) -> str | None:
        """The name that a word stands for, or None if it is not one taxon's.

        A word that differs only by spaces and underscores stays as it is: those match everywhere.
        """
        if word in self.known:
            return word
        alike = self._alike.get(name_key(word), [])
        if any(spelling_key(name) == spelling_key(word) for name in alike):
            return word
        return alike[0] if len(set(map(spelling_key, alike))) == 1 else self._by_number.get(word)

    def resolved(self, words: Sequence[str]) -> tuple[list[str], list[str]]:
        """The names for the words of one tree or matrix, and those that are no known taxon's.

        A word stays as it is if another of the words has taken its name.
        """
        taken, names, unknown = set(words), [], []
        for word in words:
            name = self.find(word)
            if name is None or (name != word and name in taken):
                unknown.append(name := word)
            taken.add(name)
            names.append(name)
        return names, unknown


def row_names(taxlabels: Command | None, words: Sequence[str]) -> list[str]:
    """The names of a matrix's rows. They stay as written unless each is a declared taxon's."""
    if taxlabels is None or set(labels := labels_in(taxlabels)).issuperset(words):
        return list(words)
    names, unknown = Taxa(labels).resolved(words)
    return list(words) if unknown else names
