"""Perfect phylogeny and its relatives: trees on which no state arises twice."""
