"""Plain definitions of what the alignment kernels compute."""

import itertools

import numpy as np

from jaxphylo.align.matrices import published_matrix

AMINO_ACIDS = "ARNDCQEGHILKMFPSTWYV"
BLOSUM62 = published_matrix("BLOSUM62")


def random_text(rng, length, letters="ACGT"):
    return "".join(rng.choice(list(letters), length))


def mutated(rng, text, rate, letters="ACGT"):
    """`text` with about `rate` substitutions a site, and a fifth as many short indels."""
    pieces = []
    for letter, draw in zip(text, rng.random(len(text)) / rate, strict=True):
        if draw < 0.1:
            pieces.append(letter + random_text(rng, rng.integers(1, 5), letters))
        elif draw > 0.2:
            pieces.append(letter if draw > 1.2 else random_text(rng, 1, letters))
    return "".join(pieces)


def named(texts):
    return {f"s{number}": text for number, text in enumerate(texts)}


def simple_matrix(match, mismatch, letters="ACGT"):
    return {(a, b): match if a == b else mismatch for a in letters for b in letters}


def rescore(rows, matrix, open, extend, mode="global"):
    """The score of two rows. With `extend` None, the matrix scores each symbol against `-`."""
    columns = [pair for pair in zip(*rows, strict=True) if pair != ("-", "-")]
    runs = [
        (kind, list(run))
        for kind, run in itertools.groupby(columns, lambda pair: (pair[0] == "-", pair[1] == "-"))
    ]

    def score(kind, run):
        if not any(kind):
            return sum(matrix[pair] for pair in run)
        if extend is None:
            return sum(matrix[pair] for pair in run) - open
        return -open - (len(run) - 1) * extend

    if mode == "semiglobal":
        if len(runs) == 2 and all(any(kind) for kind, _ in runs):
            return score(runs[1][0], runs[1][1][:1])
        runs = [run for k, run in enumerate(runs) if 0 < k < len(runs) - 1 or not any(run[0])]
    return sum(score(*run) for run in runs)


def sum_of_pairs(rows, *scheme):
    return sum(rescore(pair, *scheme) for pair in itertools.combinations(rows, 2))


def all_alignments(texts):
    """Every way to align these strings, without columns of gaps only."""
    if not any(texts):
        yield ("",) * len(texts)
    for taken in itertools.product(*((0, 1) if text else (0,) for text in texts)):
        if any(taken):
            heads = [text[:k] or "-" for text, k in zip(texts, taken, strict=True)]
            for rest in all_alignments([text[k:] for text, k in zip(texts, taken, strict=True)]):
                yield tuple(head + row for head, row in zip(heads, rest, strict=True))


def best_alignments(first, second, matrix, open, extend, mode):
    """By brute force: the best score, and the set of (rows, starts) that have it."""
    if mode != "local":
        scored = {
            (rows, (1, 1)): rescore(rows, matrix, open, extend, mode)
            for rows in all_alignments([first, second])
        }
    else:
        parts = [itertools.combinations(range(len(text) + 1), 2) for text in (first, second)]
        scored = {
            (rows, (a + 1, c + 1)): rescore(rows, matrix, open, extend)
            for (a, b), (c, d) in itertools.product(*parts)
            for rows in all_alignments([first[a:b], second[c:d]])
        }
        if max(scored.values(), default=0) <= 0:
            return 0, {(("", ""), (1, 1))}
    best = max(scored.values())

    def is_tight(rows):
        prefixes = ([row[:k] for row in rows] for k in range(1, len(rows[0])))
        return all(0 < rescore(prefix, matrix, open, extend) < best for prefix in prefixes)

    found = {key for key, score in scored.items() if score == best}
    return best, {key for key in found if mode != "local" or is_tight(key[0])}


def gotoh(first, second, matrix, open, extend, mode):
    """The textbook recurrence, a cell at a time."""
    if not (first and second):
        size = len(first + second)
        return -open - (size - 1) * extend if size and mode == "global" else 0
    border = [0] + [(-open - k * extend) * (mode == "global") for k in range(len(first + second))]
    above, down, ends = border[: len(second) + 1], [-np.inf] * (len(second) + 1), []
    for i, a in enumerate(first, 1):
        row, across = [border[i]], -np.inf
        for j, b in enumerate(second, 1):
            across = max(row[-1] - open, across - extend)
            down[j] = max(above[j] - open, down[j] - extend)
            row.append(max(above[j - 1] + matrix[a, b], across, down[j]))
            if mode == "local":
                row[-1] = max(row[-1], 0)
        ends += row[1:] if mode == "local" or i == len(first) else row[-1:]
        above = row
    return above[-1] if mode == "global" else max(ends)


def pair_posteriors(first, second, model):
    """[i, j]: the probability that two codes are paired, summed over every earlier pair."""

    def gap(length, at_end):
        open_share, extend_share = model.ends if at_end else (1, 1)
        return sum(np.exp(-o * open_share - length * e * extend_share) for o, e in model.gaps)

    def sums(first, second):
        rows, columns = len(first) + 2, len(second) + 2
        inner, outer = (np.array([gap(k, end) for k in range(rows + columns)]) for end in (0, 1))
        odds = np.pad(model.odds[np.ix_(first, second)], 1)
        odds[-1, -1] = 1
        paired = np.zeros((rows, columns))
        paired[0, 0] = 1
        for i, j in itertools.product(range(1, rows), range(1, columns)):
            downs = outer if j in (1, columns - 1) else inner
            acrosses = outer if i in (1, rows - 1) else inner
            before = paired[: i - 1, j - 1] @ downs[i - 1 : 0 : -1]
            before += paired[i - 1, : j - 1] @ acrosses[j - 1 : 0 : -1]
            paired[i, j] = odds[i, j] * (paired[i - 1, j - 1] + before)
        return paired

    forward, backward = sums(first, second), sums(first[::-1], second[::-1])[::-1, ::-1]
    return (forward * backward)[1:-1, 1:-1] / model.odds[np.ix_(first, second)] / forward[-1, -1]
