"""The genes of a batch, as a worker runs them: plain data in and out, and no file written."""

import base64
import contextlib
import gc
import itertools
import logging
import os
import traceback
from collections.abc import Sequence
from typing import Any

from jaxphylo import __version__
from jaxphylo.core.alignment import Alignment
from jaxphylo.core.alphabet import BINARY, DNA, PROTEIN
from jaxphylo.core.codons import codon_alphabet, stored_type
from jaxphylo.core.errors import InputError, JaxphyloError
from jaxphylo.core.messages import recording
from jaxphylo.core.names import list_names, spelling_key
from jaxphylo.core.records import to_json
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.symbols import check_type
from jaxphylo.io.output import format_alignment
from jaxphylo.io.sources import as_tree, parse
from jaxphylo.io.text import decode_document
from jaxphylo.io.tools.trimming import trim
from jaxphylo.likelihood.choice.criteria import checked_criterion
from jaxphylo.likelihood.data.assignment import asks_for_choice
from jaxphylo.likelihood.data.coding import implied_type
from jaxphylo.likelihood.data.dataset import LINKAGES
from jaxphylo.likelihood.data.partitioning import reading_type_for
from jaxphylo.models.families import data_type_of
from jaxphylo.models.strings import matrix_name, parse_model
from jaxphylo.report.invocation import software_versions
from jaxphylo.runtime.devices import is_wide, use_device, use_schedule
from jaxphylo.runtime.lanes import side_by_side
from jaxphylo.runtime.threads import Workers
from jaxphylo.trees.editing import restricted
from jaxphylo.trees.rooting import split_names
from jaxphylo.workflows.batch.inputs import Reply, Request
from jaxphylo.workflows.batch.selection_job import run_selection
from jaxphylo.workflows.digests import digest, read_bytes
from jaxphylo.workflows.infer.inputs import aligned
from jaxphylo.workflows.infer.pipeline import run_inference, support_files, wanted_supports
from jaxphylo.workflows.infer.regrouping import makes_scheme
from jaxphylo.workflows.options import TREE_OPTIONS, InferOptions

logger = logging.getLogger(__name__)

_ALPHABETS = {alphabet.type: alphabet for alphabet in (DNA, PROTEIN, BINARY)}


def _check_model(model: str | None, type: str | None, code: int | None) -> None:
    if model is None or asks_for_choice(model) or os.path.isfile(matrix_name(model)):
        return
    # The number of a standard model's states is known only from a gene.
    alphabets = _ALPHABETS | {"codon": codon_alphabet(code or 1)}
    if alphabet := alphabets.get(
        implied_type(type, code, model) or data_type_of(matrix_name(model)) or "dna"
    ):
        parse_model(model, alphabet)


def _check(request: Request) -> None:
    """Raise what would fail every gene alike."""
    if request["version"] != __version__:
        raise InputError(f"a worker has jaxphylo {__version__}, and this is {request['version']}")
    for path, expected in request["files"].items():
        if not os.path.isfile(path) or digest(read_bytes(path)) != expected:
            raise InputError("a worker does not see this file, or sees other content", path=path)
    if request["job"] != "infer":
        return
    options = request["options"]
    check_type(stored_type(options["type"]))
    checked_criterion(options["criterion"])
    wanted_supports(InferOptions(**options))
    makes_scheme(InferOptions(**options))
    if (linkage := options["branch_lengths"]) not in LINKAGES:
        raise InputError(f"unknown branch_lengths {linkage!r}; choose from {', '.join(LINKAGES)}")
    if options["partitions"] is None:
        _check_model(options["model"], options["type"], options["code"])


def read_gene(content: bytes, path: str, options: dict[str, Any]) -> Alignment | Sequences:
    document = decode_document(content, path)
    if options["partitions"] is not None:
        type = reading_type_for(options["partitions"], options["type"])
        return parse(document, ["alignment"], type)
    type = stored_type(options["type"])
    data = parse(document, ["sequences", "alignment"], type)
    is_damaged = isinstance(data, Sequences) and data.has_gaps
    return parse(document, ["alignment"], type) if is_damaged else data


def _trimmed(data: Alignment | Sequences, request: Request) -> tuple[Alignment, dict[str, str]]:
    """The gene aligned and trimmed, and the files of both steps."""
    files, options = {}, InferOptions(**request["options"])
    if isinstance(data, Sequences):
        with Workers(request["threads"]) as workers:
            data = aligned(data, options, workers)
        files["aln.fasta"] = format_alignment(data)
    type = implied_type(options.type, options.code, options.model)
    data = trim(data, max_gaps=request["max_gaps"], type=type).alignment
    return data, files | {"trimmed.fasta": format_alignment(data)}


def _among(names: Sequence[str], known: Sequence[str]) -> list[str]:
    spellings = {spelling_key(name) for name in known}
    return [name for name in names if spelling_key(name) in spellings]


def _for_taxa(options: dict[str, Any], data: Alignment | Sequences) -> dict[str, Any]:
    """The options with their trees and outgroup cut down to the taxa that this gene has."""
    options = dict(options)
    for key in TREE_OPTIONS:
        if options[key] is not None:
            tree = as_tree(options[key])
            kept = _among(tree.names, data.names)
            if key == "constraint" and len(kept) < 4:
                logger.warning("the constraint has under 4 of these taxa, and is not used")
                options[key] = None
            else:
                options[key] = restricted(tree, kept) if kept else tree
    if options["outgroup"] is not None:
        if isinstance(data, Alignment):
            filled = [not data.alphabet.unknown[row].all() for row in data.codes]
        else:
            filled = [bool(row) for row in data.rows]
        with_data = list(itertools.compress(data.names, filled))
        wanted = split_names(options["outgroup"], data.names)
        present = _among(wanted, with_data)
        if not 0 < len(present) < len(with_data):
            logger.warning("no outgroup, or nothing else, is here; the tree is left unrooted")
            present = []
        elif absent := [name for name in wanted if name not in present]:
            logger.warning("rooted on the rest of the outgroup, without %s", list_names(absent))
        options["outgroup"] = present or None
    return options


def _infer(request: Request) -> Reply:
    data = read_gene(base64.b64decode(request["content"]), request["path"], request["options"])
    files: dict[str, str] = {}
    if request["max_gaps"] is not None:
        data, files = _trimmed(data, request)
    options = InferOptions(**_for_taxa(request["options"], data))
    facts: dict[str, Any] = {}
    result = run_inference(data, options, threads=request["threads"], keep_facts=facts.update)
    files |= {"treefile": result.tree.newick() + "\n", **support_files(result, options)}
    if result.scheme is not None:
        files["scheme.nex"] = result.scheme
    if result.alignment is not None:
        data = result.alignment
        files["aln.fasta"] = format_alignment(data)
    assert isinstance(data, Alignment)
    sizes = {"taxa": result.tree.n_taxa, "sites": data.n_sites}
    report = {
        "ranking": [{k: v for k, v in row.items() if k != "model"} for row in result.ranking],
        "trace": result.trace,
        "type": data.type,
        "facts": facts,
        "versions": software_versions(),
    }
    return {"result": sizes | to_json(result) | {"report": report}, "files": files}


_JOBS = {"infer": _infer, "selection": run_selection}


def _attempt(request: Request) -> tuple[Reply, Exception | None]:
    """One gene's fault must not cost thousands of others, so every error becomes a reply."""
    fault: Exception | None = None
    with recording(private=True) as transcript:
        try:
            reply = _JOBS[request["job"]](request)
        except Exception as error:
            fault, reply = error, {"cause": _cause(error)}
            traceback.clear_frames(error.__traceback__)  # they hold device buffers
    return reply | {"warnings": list(transcript.warnings)}, fault


def _cause(error: Exception) -> str:
    if isinstance(error, JaxphyloError):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "there is not enough memory for this input"
    return f"internal error, please report it: {error!r}"


def _side_by_side(requests: list[Request]) -> list[Reply]:
    """A gene that may have failed for its company is tried again with half as much.

    A call that lanes share fails for all of them, and any lane may find the memory used up.
    """
    replies, faults = map(list, zip(*side_by_side(_attempt, requests), strict=True))
    doubtful = [
        lane
        for lane, fault in enumerate(faults)
        if fault and (faults.count(fault) > 1 or not isinstance(fault, JaxphyloError))
    ]
    faults.clear()
    gc.collect()  # cycles hold device buffers, whose size the collector does not see
    if len(requests) > 1:
        half = len(doubtful) // 2
        for lanes in filter(None, (doubtful[:half], doubtful[half:])):
            again = _side_by_side([requests[lane] for lane in lanes])
            for lane, reply in zip(lanes, again, strict=True):
                replies[lane] = reply
    return replies


def run_genes(requests: list[Request]) -> list[Reply]:
    """The replies for genes of one batch, which run as lanes under the wide schedule.

    Each is a `result` with its `files`, the `cause` of a failure, or the batch's `refusal`.
    """
    first = requests[0]
    with contextlib.ExitStack() as stack:
        try:
            _check(first)
            # JAX keeps its default device for a whole thread, so no lane may set it.
            stack.enter_context(use_device(first["device"]))
            stack.enter_context(use_schedule(first["options"]["schedule"]))
        except InputError as error:
            return [{"refusal": str(error)}] * len(requests)
        if is_wide():
            with use_schedule("wide"):  # together, even small genes stay on the device
                return _side_by_side(requests)
        return [reply for request in requests for reply in _side_by_side([request])]
