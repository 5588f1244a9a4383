"""Phylogenetic inference on vectorised, jit-compiled JAX kernels.

Only the names exported here are public. Each is imported on first use, so that importing the
package neither loads JAX nor changes its settings.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxphylo.align.api import align as align
    from jaxphylo.align.api import optimal_alignments as optimal_alignments
    from jaxphylo.align.pairs.optimal import OptimalAlignments as OptimalAlignments
    from jaxphylo.align.records import AlignmentResult as AlignmentResult
    from jaxphylo.align.records import PairAlignment as PairAlignment
    from jaxphylo.compatibility.perfect import PerfectPhylogeny as PerfectPhylogeny
    from jaxphylo.compatibility.perfect import Witness as Witness
    from jaxphylo.compatibility.perfect import perfect as perfect
    from jaxphylo.core.alignment import Alignment as Alignment
    from jaxphylo.core.distances import DistanceMatrix as DistanceMatrix
    from jaxphylo.core.errors import InputError as InputError
    from jaxphylo.core.errors import JaxphyloError as JaxphyloError
    from jaxphylo.core.sequences import Sequences as Sequences
    from jaxphylo.core.tree import Tree as Tree
    from jaxphylo.dating.records import ClockTest as ClockTest
    from jaxphylo.dating.records import DatedNode as DatedNode
    from jaxphylo.dating.records import Dating as Dating
    from jaxphylo.dating.records import Posterior as Posterior
    from jaxphylo.dating.records import PosteriorValue as PosteriorValue
    from jaxphylo.dating.records import RootToTip as RootToTip
    from jaxphylo.distance.building import DistanceTree as DistanceTree
    from jaxphylo.distance.building import distance_tree as distance_tree
    from jaxphylo.distance.matrices import Distances as Distances
    from jaxphylo.distance.matrices import distances as distances
    from jaxphylo.io.libraries.objects import from_object as from_object
    from jaxphylo.io.libraries.objects import to_object as to_object
    from jaxphylo.io.sources import read_alignment as read_alignment
    from jaxphylo.io.sources import read_distances as read_distances
    from jaxphylo.io.sources import read_trees as read_trees
    from jaxphylo.io.tools.concatenation import Concatenation as Concatenation
    from jaxphylo.io.tools.concatenation import GeneRange as GeneRange
    from jaxphylo.io.tools.concatenation import concatenate as concatenate
    from jaxphylo.io.tools.conversion import convert as convert
    from jaxphylo.io.tools.summary import info as info
    from jaxphylo.io.tools.trimming import Trimming as Trimming
    from jaxphylo.io.tools.trimming import trim as trim
    from jaxphylo.likelihood.ancestry import Ancestors as Ancestors
    from jaxphylo.likelihood.ancestry import ancestors as ancestors
    from jaxphylo.likelihood.data.dataset import PartitionFit as PartitionFit
    from jaxphylo.likelihood.function.api import likelihood_function as likelihood_function
    from jaxphylo.likelihood.model_table import Candidate as Candidate
    from jaxphylo.likelihood.model_table import ModelChoice as ModelChoice
    from jaxphylo.likelihood.model_table import models as models
    from jaxphylo.likelihood.scoring import Scores as Scores
    from jaxphylo.likelihood.scoring import TreeScore as TreeScore
    from jaxphylo.likelihood.scoring import score as score
    from jaxphylo.parsimony.changes import Change as Change
    from jaxphylo.parsimony.methods import Parsimony as Parsimony
    from jaxphylo.parsimony.methods import parsimony as parsimony
    from jaxphylo.report.drawing import Drawing as Drawing
    from jaxphylo.report.drawing import draw as draw
    from jaxphylo.selection.records import OmegaFit as OmegaFit
    from jaxphylo.selection.records import RatioTest as RatioTest
    from jaxphylo.selection.records import Selection as Selection
    from jaxphylo.selection.records import SiteOmega as SiteOmega
    from jaxphylo.species.factors import BranchConcordance as BranchConcordance
    from jaxphylo.species.factors import Concordance as Concordance
    from jaxphylo.species.factors import concordance as concordance
    from jaxphylo.species.inference import SpeciesBranch as SpeciesBranch
    from jaxphylo.species.inference import SpeciesTree as SpeciesTree
    from jaxphylo.species.inference import species_tree as species_tree
    from jaxphylo.supertrees.methods import Supertree as Supertree
    from jaxphylo.supertrees.methods import supertree as supertree
    from jaxphylo.trees.comparison import Comparison as Comparison
    from jaxphylo.trees.comparison import compare as compare
    from jaxphylo.trees.consensus import Consensus as Consensus
    from jaxphylo.trees.consensus import consensus as consensus
    from jaxphylo.trees.counting import all_trees as all_trees
    from jaxphylo.trees.counting import count_trees as count_trees
    from jaxphylo.trees.neighbourhoods import neighbouring_trees as neighbouring_trees
    from jaxphylo.trees.rooting import Rooting as Rooting
    from jaxphylo.trees.rooting import root as root
    from jaxphylo.trees.sampling import sample_trees as sample_trees
    from jaxphylo.workflows.batch.command import Batch as Batch
    from jaxphylo.workflows.batch.command import GeneFailure as GeneFailure
    from jaxphylo.workflows.batch.command import GeneResult as GeneResult
    from jaxphylo.workflows.batch.command import batch as batch
    from jaxphylo.workflows.check.command import Check as Check
    from jaxphylo.workflows.check.command import SequenceCheck as SequenceCheck
    from jaxphylo.workflows.check.command import check as check
    from jaxphylo.workflows.dating.command import date as date
    from jaxphylo.workflows.infer.command import infer as infer
    from jaxphylo.workflows.infer.record import Inference as Inference
    from jaxphylo.workflows.selection.command import selection as selection
    from jaxphylo.workflows.selection.screen import GeneTest as GeneTest
    from jaxphylo.workflows.selection.screen import Screen as Screen
    from jaxphylo.workflows.simulate import Simulation as Simulation
    from jaxphylo.workflows.simulate import simulate as simulate

_MODULE_OF = {
    "Alignment": "core.alignment",
    "AlignmentResult": "align.records",
    "Ancestors": "likelihood.ancestry",
    "Batch": "workflows.batch.command",
    "BranchConcordance": "species.factors",
    "Candidate": "likelihood.model_table",
    "Change": "parsimony.changes",
    "Check": "workflows.check.command",
    "ClockTest": "dating.records",
    "Comparison": "trees.comparison",
    "Concatenation": "io.tools.concatenation",
    "Concordance": "species.factors",
    "Consensus": "trees.consensus",
    "DatedNode": "dating.records",
    "Dating": "dating.records",
    "DistanceMatrix": "core.distances",
    "DistanceTree": "distance.building",
    "Distances": "distance.matrices",
    "Drawing": "report.drawing",
    "GeneFailure": "workflows.batch.command",
    "GeneRange": "io.tools.concatenation",
    "GeneResult": "workflows.batch.command",
    "GeneTest": "workflows.selection.screen",
    "Inference": "workflows.infer.record",
    "InputError": "core.errors",
    "JaxphyloError": "core.errors",
    "ModelChoice": "likelihood.model_table",
    "OmegaFit": "selection.records",
    "OptimalAlignments": "align.pairs.optimal",
    "PairAlignment": "align.records",
    "Parsimony": "parsimony.methods",
    "PartitionFit": "likelihood.data.dataset",
    "PerfectPhylogeny": "compatibility.perfect",
    "Posterior": "dating.records",
    "PosteriorValue": "dating.records",
    "RatioTest": "selection.records",
    "RootToTip": "dating.records",
    "Rooting": "trees.rooting",
    "Scores": "likelihood.scoring",
    "Screen": "workflows.selection.screen",
    "Selection": "selection.records",
    "SequenceCheck": "workflows.check.command",
    "Sequences": "core.sequences",
    "Simulation": "workflows.simulate",
    "SiteOmega": "selection.records",
    "SpeciesBranch": "species.inference",
    "SpeciesTree": "species.inference",
    "Supertree": "supertrees.methods",
    "Tree": "core.tree",
    "TreeScore": "likelihood.scoring",
    "Trimming": "io.tools.trimming",
    "Witness": "compatibility.perfect",
    "align": "align.api",
    "all_trees": "trees.counting",
    "ancestors": "likelihood.ancestry",
    "batch": "workflows.batch.command",
    "check": "workflows.check.command",
    "compare": "trees.comparison",
    "concatenate": "io.tools.concatenation",
    "concordance": "species.factors",
    "consensus": "trees.consensus",
    "convert": "io.tools.conversion",
    "count_trees": "trees.counting",
    "date": "workflows.dating.command",
    "distance_tree": "distance.building",
    "distances": "distance.matrices",
    "draw": "report.drawing",
    "from_object": "io.libraries.objects",
    "infer": "workflows.infer.command",
    "info": "io.tools.summary",
    "likelihood_function": "likelihood.function.api",
    "models": "likelihood.model_table",
    "neighbouring_trees": "trees.neighbourhoods",
    "optimal_alignments": "align.api",
    "parsimony": "parsimony.methods",
    "perfect": "compatibility.perfect",
    "read_alignment": "io.sources",
    "read_distances": "io.sources",
    "read_trees": "io.sources",
    "root": "trees.rooting",
    "sample_trees": "trees.sampling",
    "score": "likelihood.scoring",
    "selection": "workflows.selection.command",
    "simulate": "workflows.simulate",
    "species_tree": "species.inference",
    "supertree": "supertrees.methods",
    "to_object": "io.libraries.objects",
    "trim": "io.tools.trimming",
}

__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(ModuleType):
    """Keeps `align`, `models` and `parsimony` functions once those subpackages are imported."""

    def __setattr__(self, name: str, value: object) -> None:
        if not (name in _MODULE_OF and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
