"""What an inference starts from: its data and trees, and the identity that a checkpoint keeps."""

import logging
from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import Any

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.codons import stored_type
from jaxphylo.core.errors import InputError
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree
from jaxphylo.io.sources import AlignmentSource, as_alignment_or_sequences, as_tree
from jaxphylo.likelihood.data.assignment import asks_for_merging
from jaxphylo.likelihood.data.coding import implied_type
from jaxphylo.likelihood.data.dataset import Dataset, load_dataset
from jaxphylo.likelihood.data.duplicates import root_leaf_name, with_leaf_at_root
from jaxphylo.likelihood.search.constraint import constraint_for, require_obeyed
from jaxphylo.likelihood.search.runner import Settings
from jaxphylo.runtime import hosts
from jaxphylo.runtime.mesh import Devices
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.editing import restricted
from jaxphylo.trees.matching import blaming
from jaxphylo.trees.rooting import root_by_outgroup
from jaxphylo.workflows.digests import matrix_files
from jaxphylo.workflows.infer.checkpoint import fingerprint
from jaxphylo.workflows.options import InferOptions

logger = logging.getLogger(__name__)


def dataset(source: AlignmentSource | None, options: InferOptions) -> Dataset:
    return load_dataset(
        source,
        "MFP" if asks_for_merging(options.model) else options.model,
        partitions=options.partitions,
        branch_lengths=options.branch_lengths,
        drop_constant=options.drop_constant,
        constant_sites=options.constant_sites,
        min_length=options.min_length,
        type=options.type,
        code=options.code,
    )


def _read_data(source: AlignmentSource | None, options: InferOptions) -> Dataset | Sequences:
    """The data set, or the sequences that must be aligned first."""
    if options.partitions:
        return dataset(source, options)
    if source is None:
        raise InputError("give an alignment, or as partitions a folder of alignments")
    type = stored_type(implied_type(options.type, options.code, options.model))
    given = as_alignment_or_sequences(source, type=type)
    return given if isinstance(given, Sequences) else dataset(given, options)


def aligned(sequences: Sequences, options: InferOptions, workers: Workers) -> Alignment:
    from jaxphylo.align.codons import align_codons  # only raw sequences need these
    from jaxphylo.align.multiple.methods import align_sequences

    logger.info("the sequences differ in length and have no gaps, so they are aligned first")
    if implied_type(options.type, options.code, options.model) == "codon":
        return align_codons(sequences, options.code, options.seed, workers)
    return align_sequences(sequences, seed=options.seed, workers=workers)


def _search_settings(options: InferOptions) -> Settings:
    """With the trees as they were given; `on_taxa_of` fits them to the data."""
    return Settings(
        seed=options.seed,
        fast=options.fast,
        stepwise=options.strategy == "stepwise",
        start=None if options.start is None else as_tree(options.start),
        constraint=None if options.constraint is None else as_tree(options.constraint),
        keep_visited=bool(options.ultrafast_bootstrap),
    )


def on_taxa_of(data: Dataset, settings: Settings, options: InferOptions) -> Settings:
    if settings.constraint is not None:
        with blaming(options.constraint):
            kept = constraint_for(settings.constraint, data.all_names, data.names)
        settings = replace(settings, constraint=kept)
    if settings.start is not None:
        tree = data.tree_for(settings.start, options.start)
        if settings.constraint is not None:
            with blaming(options.start):
                require_obeyed(tree, settings.constraint)
        settings = replace(settings, start=tree)
    return settings


def rooted_on(outgroup: Sequence[str], names: tuple[str, ...], settings: Settings) -> Settings:
    """Where the root is part of the likelihood, an outgroup is a constraint on the search."""
    if settings.constraint is not None or settings.stepwise:
        raise InputError(
            "under a model that is not reversible an outgroup constrains the search, and goes "
            "with neither -g nor the stepwise strategy; without -o, the model chooses the root"
        )
    count, root, outside = len(names), root_leaf_name(names), set(outgroup)
    if count < 3:
        return settings
    sides = Tree.from_parents(
        names, [count + (n in outside) for n in names] + [count + 2] * 2 + [-1]
    )
    constraint = with_leaf_at_root(restricted(sides, names), root)
    start = settings.start and root_by_outgroup(settings.start, outgroup)
    if start is not None:
        require_obeyed(with_leaf_at_root(start, root), constraint)
    return replace(settings, constraint=constraint, start=start)


def identity(
    given: Dataset | Sequences, options: InferOptions, settings: Settings
) -> dict[str, Any]:
    """All that decides the course of a search, under the names that a refusal gives."""
    models, texts, guide = None, [options.model], options.guide_tree
    if options.partitions and isinstance(given, Dataset):
        models = given.model_text(given.parts, unit_rates=False)
        texts += [part.model.name for part in given.parts]
    return {
        "alignment": fingerprint(given),
        "partition file": models,
        "matrix file": list(dict.fromkeys(matrix_files(texts).values())) or None,
        # Rows that are aligned first have the same fingerprint as DNA and as codons.
        "--type": "codon" if options.type == "codon" and isinstance(given, Sequences) else None,
        **options.for_checkpoint(),
        "starting tree": fingerprint(settings.start),
        "constraint": fingerprint(settings.constraint),
        "guide tree": fingerprint(None if guide is None else as_tree(guide)),
    }


def unrecorded(identity: dict[str, Any]) -> dict[str, Any]:
    """For a checkpoint of an earlier release, which had fewer options and noted no matrix file."""
    return InferOptions().for_checkpoint() | {"matrix file": identity["matrix file"]}


def read_agreed(
    source: AlignmentSource | None, options: InferOptions, devices: Devices
) -> tuple[Dataset | Sequences, Settings]:
    """The data and the search's settings. Several hosts stop unless all have the same."""

    def describe(loaded: tuple[Dataset | Sequences, Settings]) -> str:
        count = len(devices) if isinstance(devices, Sized) else devices
        later = options.alrt, options.tbe, options.collapse, options.outgroup, options.schedule
        return repr((identity(loaded[0], options, loaded[1]), later, count))

    return hosts.agreed(
        devices, lambda: (_read_data(source, options), _search_settings(options)), describe
    )
