"""Rooted results from unrooted searches: the root goes along as one more taxon."""

from jaxphylo.core.tree import Tree
from jaxphylo.supertrees.profile import Profile
from jaxphylo.trees.editing import restricted
from jaxphylo.trees.rooting import root_by_outgroup


def names_with_root(profile: Profile) -> tuple[str, ...]:
    name = "root"
    while name in profile.taxon_of:
        name += "+"
    return (*profile.names, name)


def without_root_taxon(tree: Tree, profile: Profile) -> Tree:
    return restricted(root_by_outgroup(tree, names_with_root(profile)[-1:]), profile.names)
