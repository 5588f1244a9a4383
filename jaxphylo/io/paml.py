"""Substitution matrices in PAML's format: a lower triangle by rows, then the frequencies."""

import math

from jaxphylo.core.errors import excerpt
from jaxphylo.io.text import FilePath, read_document


def read_paml_matrix(path: FilePath, states: int) -> tuple[list[float], list[float]]:
    """The exchangeabilities and the frequencies. Whatever follows them is a note."""
    document = read_document(path)
    pairs = states * (states - 1) // 2
    wanted = f"a matrix of {states} states needs {pairs} rates and {states} frequencies"
    numbers: list[float] = []
    for line, text in zip(*document.lines(), strict=True):
        for word in text.partition("#")[0].split()[: pairs + states - len(numbers)]:
            try:
                number = float(word.rstrip(";"))
            except ValueError:
                cause = f"{wanted}, but {excerpt(word)} comes after {len(numbers)} numbers"
                raise document.error(cause, line) from None
            if not 0 <= number < math.inf:
                raise document.error(f"{excerpt(word)} is negative or not finite", line)
            numbers.append(number)
        if len(numbers) == pairs + states:
            rates, frequencies = numbers[:pairs], numbers[pairs:]
            if abs(sum(frequencies) - 1) > 0.02:
                cause = f"{wanted}, but the frequencies sum to {sum(frequencies):.4g}, not 1"
                raise document.error(cause, line)
            if not any(rates):
                raise document.error("every rate is zero")
            return rates, frequencies
    raise document.error(f"{wanted}, but there are only {len(numbers)} numbers")
