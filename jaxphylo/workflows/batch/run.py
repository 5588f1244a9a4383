"""The course of a batch: find what is left to do, hand it out, and sum up from the folder.

Results go to disk as they come and are read back one at a time, so that memory stays flat.
"""

import base64
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from jaxphylo.core.errors import InputError
from jaxphylo.core.messages import duration, printable, recording
from jaxphylo.core.names import list_names, spelling_key
from jaxphylo.io.newick import parse_newick
from jaxphylo.io.table import name_cell, write_table
from jaxphylo.io.text import FilePath
from jaxphylo.io.tools.trimming import DEFAULT_MAX_GAPS
from jaxphylo.report.content import Job
from jaxphylo.runtime import progress
from jaxphylo.runtime.threads import thread_count
from jaxphylo.trees.rooting import split_names
from jaxphylo.workflows.batch.dispatch import Resources, dispatch
from jaxphylo.workflows.batch.folder import (
    REPORT,
    SPECIES_FILES,
    SPECIES_TREE,
    SUMMARY,
    TREES,
    Folder,
)
from jaxphylo.workflows.batch.inputs import (
    Gene,
    Recipe,
    Reply,
    Request,
    find_genes,
    source_paths,
)
from jaxphylo.workflows.batch.report import report_pieces
from jaxphylo.workflows.digests import digest
from jaxphylo.workflows.options import InferOptions

if TYPE_CHECKING:
    from jaxphylo.workflows.batch.species import Species

logger = logging.getLogger(__name__)

_COLUMNS = ("name", "status", "taxa", "sites", "log_likelihood", "model", "warnings", "cause")
RESULT_KEYS = ("name", "tree", "log_likelihood", "model", "taxa", "sites", "warnings")
FAILURE_KEYS = ("name", "cause")


@dataclass(frozen=True)
class Outcome:
    """A batch that has ended. `skipped` genes were finished before it began."""

    folder: Folder
    names: list[str]
    skipped: int
    species: "Species | None" = None

    def records(self) -> Iterator[dict[str, Any]]:
        return map(self.folder.record, self.names)

    def results(self) -> Iterator[dict[str, Any]]:
        return ({key: r[key] for key in RESULT_KEYS} for r in self.records() if "cause" not in r)

    def failures(self) -> Iterator[dict[str, Any]]:
        return ({key: r[key] for key in FAILURE_KEYS} for r in self.records() if "cause" in r)

    def tree_lines(self) -> Iterator[str]:
        return (result["tree"] + "\n" for result in self.results())

    def summary_lines(self) -> Iterator[str]:
        yield write_table([_COLUMNS], "\t")
        for record in self.records():
            record["status"] = "failed" if "cause" in record else "done"
            record["warnings"] = printable("; ".join(record["warnings"]))
            values = (record.get(column, "") for column in _COLUMNS)
            yield write_table(
                [[name_cell(v) if isinstance(v, str) else str(v) for v in values]], "\t"
            )


def _inputs(recipe: Recipe, content: bytes) -> dict[str, Any]:
    return {"sha256": digest(content), "options": recipe.identity}


def _is_finished(gene: Gene, recipe: Recipe, folder: Folder) -> bool:
    try:
        content = gene.content()
    except InputError:
        return False
    return folder.is_finished(gene.name, _inputs(recipe, content))


class _Keeper:
    """Stores replies. Until the options have suited a gene, no failure replaces a result."""

    def __init__(self, folder: Folder, recipe: Recipe, proven: bool) -> None:
        self._folder, self._recipe, self._proven = folder, recipe, proven
        self._held: list[tuple[str, dict[str, Any], Reply]] = []

    def take(self, name: str, inputs: dict[str, Any], reply: Reply) -> None:
        self._proven |= "cause" not in reply
        if not self._proven and self._folder.has_other_result(name, self._recipe.identity):
            self._held.append((name, inputs, reply))
            return
        self._store(name, inputs, reply)
        while self._proven and self._held:
            self._store(*self._held.pop())

    def _store(self, name: str, inputs: dict[str, Any], reply: Reply) -> None:
        self._folder.store(name, inputs, reply)
        for warning in reply.get("warnings", ()):
            logger.warning("%s: %s", name, warning)
        if "cause" in reply:
            logger.warning("%s failed: %s", name, reply["cause"])

    def check_proven(self) -> None:
        if self._held:
            name, _, reply = min(self._held, key=lambda held: held[0])
            raise InputError(
                f"these options suit no gene, so the earlier results are kept; "
                f"{name} failed: {reply['cause']}"
            )


def _warn_of_strangers(recipe: Recipe, outcome: Outcome) -> None:
    """A gene may lack a taxon of the outgroup or the constraint; if all do, it is misspelt."""
    outgroup, constraint = recipe.options["outgroup"], recipe.options["constraint"]
    names = [*(parse_newick(constraint)[0].names if constraint else ())]
    known: set[str] = set()
    for result in outcome.results() if names or outgroup else ():
        known.update(parse_newick(result["tree"])[0].names)
    if known and outgroup:
        names += split_names(outgroup, tuple(known))
    keys = set(map(spelling_key, known))
    if known and (unseen := [name for name in names if spelling_key(name) not in keys]):
        logger.warning("no gene has %s", list_names(unseen, closest_among=sorted(known)))


def _work(
    genes: list[Gene], options: InferOptions, recipe: Recipe, keeper: _Keeper, resources: Resources
) -> None:
    with progress.task("Genes", len(genes)) as bar:

        def finish(name: str, inputs: dict[str, Any], reply: Reply) -> None:
            keeper.take(name, inputs, reply)
            bar.advance()

        def prepare(group: list[Gene], threads: int) -> list[Request]:
            requests = []
            for gene in group:
                try:
                    content = gene.content()
                except InputError as error:
                    finish(gene.name, {}, {"cause": str(error)})
                else:
                    requests.append(recipe.request(gene, content, threads))
            return requests

        with contextlib.closing(dispatch(genes, options, prepare, resources)) as replies:
            for request, reply in replies:
                if "refusal" in reply:
                    raise InputError(reply["refusal"])
                content = base64.b64decode(request["content"])
                finish(request["name"], _inputs(recipe, content), reply)


def _max_gaps(trim: bool, max_gaps: float | None) -> float | None:
    if max_gaps is not None and not (trim and 0 <= max_gaps <= 1):
        raise InputError("--max-gaps is a share from 0 to 1, and needs --trim")
    return float(DEFAULT_MAX_GAPS if max_gaps is None else max_gaps) if trim else None


def _with_species(
    outcome: Outcome, genes: list[Gene], options: InferOptions, resources: Resources
) -> Outcome:
    from jaxphylo.workflows.batch.species import summarise  # it imports JAX

    device = None if resources.scheduler else resources.device  # which only the workers may have
    try:
        species = summarise(genes, outcome.folder, options, resources.cores, device)
    except InputError as error:
        if error.path is not None:  # a file's fault, and not the data's
            raise
        logger.warning("there is no species tree: %s", error)
        return outcome
    return replace(outcome, species=species)


def catch_up(
    genes: list[Gene],
    options: InferOptions,
    recipe: Recipe,
    folder: Folder,
    resources: Resources,
    redo: bool,
) -> Outcome:
    """Do the recipe's job for the genes that the claimed folder lacks. `options` group them."""
    waiting = [gene for gene in genes if redo or not _is_finished(gene, recipe, folder)]
    outcome = Outcome(folder, [gene.name for gene in genes], len(genes) - len(waiting))
    counts = len(genes), outcome.skipped, options.seed
    logger.info("%d genes, of which %d are finished already; seed %d", *counts)
    if waiting:
        keeper = _Keeper(folder, recipe, proven=outcome.skipped > 0)
        try:
            _work(waiting, options, recipe, keeper, resources)
        except KeyboardInterrupt:
            logger.info(
                "interrupted; the same command%s goes on from the finished genes",
                " without --redo" * redo,
            )
            raise
        keeper.check_proven()
    return outcome


def _sum_up(outcome: Outcome, seconds: float) -> None:
    trees = Counter(bool(result["warnings"]) for result in outcome.results())
    counts = trees.total(), trees[True], len(outcome.names) - trees.total()
    logger.info("trees: %d, of which %d have warnings; failures: %d", *counts)
    files = *(SPECIES_FILES if outcome.species else ()), TREES, SUMMARY, REPORT
    logger.info("files in %s: %s, per_gene/", outcome.folder.path, ", ".join(files))
    logger.info("time: %s", duration(seconds))


def run_batch(
    sources: FilePath | Iterable[FilePath],
    out: FilePath,
    options: InferOptions,
    *,
    redo: bool,
    scheduler: str | None,
    threads: int | None,
    device: str | None,
    trim: bool = False,
    max_gaps: float | None = None,
    species_tree: bool = False,
) -> Outcome:
    """Bring `out` up to date."""
    began = time.monotonic()
    resources, paths = Resources(thread_count(threads), device, scheduler), source_paths(sources)
    recipe, folder = Recipe(options, device, _max_gaps(trim, max_gaps)), Folder(out)
    genes = find_genes(paths, recipe.paths)
    folder.check_apart_from(
        [*paths, *recipe.paths, *(gene.path for gene in genes)], species=species_tree
    )
    with folder.claimed():
        if species_tree:
            folder.check_species_files()
        outcome = catch_up(genes, options, recipe, folder, resources, redo)
        folder.write(TREES, outcome.tree_lines())
        folder.write(SUMMARY, outcome.summary_lines())
        with recording() as transcript:
            _warn_of_strangers(recipe, outcome)
            if species_tree:
                outcome = _with_species(outcome, genes, options, resources)
            if folder.has_outdated_species_tree():
                logger.warning("%s is from earlier gene trees", folder.path / SPECIES_TREE)
        given = paths[0] if len(paths) == 1 else paths
        arguments = options.as_dict() | {"out": out, "trim": trim, "max_gaps": max_gaps}
        arguments["species_tree"] = species_tree
        job = Job("batch", given, arguments, transcript.warnings, time.monotonic() - began)
        summary = outcome.species.summary if outcome.species else None
        folder.write(REPORT, report_pieces(folder, outcome.names, job, summary))
        _sum_up(outcome, time.monotonic() - began)
    return outcome
