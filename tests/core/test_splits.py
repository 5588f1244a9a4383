from jaxphylo.core.splits import clusters, splits
from tests.awkward_trees import each_awkward_tree, labelled_splits, names_below


def names_in(tree, mask):
    return frozenset(name for leaf, name in enumerate(tree.names) if mask >> leaf & 1)


@each_awkward_tree
def test_clusters_match_the_oracle(tree):
    expected = [names_below(tree, node) for node in range(tree.n_nodes)]
    assert [names_in(tree, mask) for mask in clusters(tree)] == expected


@each_awkward_tree
def test_splits_match_the_oracle_and_lead_to_their_labels(tree):
    tree = tree.reordered(sorted(tree.names))
    found = {names_in(tree, mask): {tree.labels[v]} - {None} for mask, v in splits(tree).items()}
    assert found == labelled_splits(tree)
