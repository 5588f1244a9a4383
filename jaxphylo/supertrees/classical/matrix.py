"""The matrix representation of a profile (Baum 1992; Ragan 1992)."""

import numpy as np
from numpy.typing import NDArray

from jaxphylo.supertrees.profile import Profile


def cluster_matrix(profile: Profile) -> tuple[NDArray[np.int8], NDArray[np.int64]]:
    """The distinct columns as [column, taxon], and their votes.

    Each source clade gives a column: 1 inside it, -1 outside, and 0 for taxa the source lacks.
    """
    votes: dict[bytes, int] = {}
    for source, vote in zip(profile.sources, profile.votes.tolist(), strict=True):
        ranks = np.arange(len(source.taxa))
        start, stop = source.start[len(ranks) : -1, None], source.stop[len(ranks) : -1, None]
        columns = np.zeros((len(start), profile.n_taxa), np.int8)
        columns[:, source.taxa] = np.where((start <= ranks) & (ranks < stop), 1, -1)
        for key in map(np.ndarray.tobytes, columns if vote else ()):
            votes[key] = votes.get(key, 0) + vote
    matrix = np.frombuffer(b"".join(votes), np.int8).reshape(len(votes), profile.n_taxa)
    return matrix, np.array(list(votes.values()), np.int64)
