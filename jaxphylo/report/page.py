"""The HTML reports: one file each, which loads nothing from anywhere."""

import functools
import platform
import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from jinja2.bccache import Bucket

from jaxphylo import __version__
from jaxphylo.core.pictures.scene import rectangular
from jaxphylo.core.pictures.shape import Shape
from jaxphylo.core.pictures.svg import as_svg
from jaxphylo.report.chart import step_chart
from jaxphylo.report.citations import citations, criterion_name, support_names, without_values
from jaxphylo.report.content import Analysis, Job
from jaxphylo.report.invocation import invocation
from jaxphylo.runtime import cache

_TEMPLATES = Path(__file__).with_name("templates")
_MOST_LEAVES = 200_000  # of all trees together; more would make a page that browsers choke on
_MOST_CANDIDATES = {"infer": 30, "batch": 5}


def inference_report(job: Job, analysis: Analysis) -> str:
    return _page("inference.html", job, [analysis], analysis=analysis)


def batch_report(job: Job, analyses: Sequence[Analysis], failures: Mapping[str, str]) -> str:
    """A table of the genes, each of which opens to its tree, and the causes of the failures."""
    drawn, leaves = 0, 0
    for analysis in analyses:
        leaves += analysis.tree.n_taxa
        drawn += leaves <= _MOST_LEAVES
    models = Counter(without_values(analysis.model) for analysis in analyses).most_common()
    return _page("batch.html", job, analyses, failures=failures, drawn=drawn, models=models)


def _page(template: str, job: Job, analyses: Sequence[Analysis], **values: Any) -> str:
    criterion = str(job.options.get("criterion", "bic")).lower()
    versions = {"jaxphylo": __version__, "Python": platform.python_version()}
    for name, module in (("JAX", "jax"), ("NumPy", "numpy")):
        if module in sys.modules:
            versions[name] = sys.modules[module].__version__
    page = _environment().get_template(template)
    text = page.render(
        job=job,
        analyses=analyses,
        command=invocation(job.command, job.source, job.options),
        versions=versions,
        criterion=criterion,
        criterion_name=criterion_name(criterion),
        most_candidates=_MOST_CANDIDATES[job.command],
        supports=support_names(job),
        citations=citations(job, analyses),
        **values,
    )
    return re.sub("[\ud800-\udfff]", "\ufffd", text)  # from a path that is not UTF-8


def _drawing(analysis: Analysis) -> str:
    return as_svg(rectangular(Shape.of(analysis.tree, ladderize=True)))


class _CompiledTemplates(jinja2.BytecodeCache):
    """Compiling the templates takes longer than all else in a small report."""

    def load_bytecode(self, bucket: Bucket) -> None:
        if (stored := cache.load(self._key(bucket))) is not None:
            bucket.bytecode_from_string(stored)

    def dump_bytecode(self, bucket: Bucket) -> None:
        cache.store(self._key(bucket), bucket.bytecode_to_string())

    def _key(self, bucket: Bucket) -> str:
        return f"template {bucket.checksum} {__version__} {jinja2.__version__} {sys.version}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        bytecode_cache=_CompiledTemplates(),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        drawing=_drawing,
        step_chart=step_chart,
        without_values=without_values,
        counted=lambda texts: Counter(texts).items(),
        number=lambda value, digits=0: f"{value:,.{digits}f}",
        contents=lambda name: (_TEMPLATES / name).read_text(encoding="utf-8"),
    )
    return environment
