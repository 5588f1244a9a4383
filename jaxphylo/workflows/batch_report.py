"""The HTML report of a batch, from the records in its folder."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxphylo.io.newick import parse_newick
from jaxphylo.report.content import Analysis, Job
from jaxphylo.report.page import batch_report
from jaxphylo.workflows.batch_folder import Folder


class _Analyses(Sequence[Analysis]):
    """Reads each gene when it is asked for, so that the trees are never all in memory."""

    def __init__(self, folder: Folder, names: list[str]) -> None:
        self._folder, self._names = folder, names

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Analyses(self._folder, self._names[index])
        record = self._folder.record(self._names[index])
        plain = {key: record[key] for key in ("name", "log_likelihood", "model", "sites")}
        return Analysis(
            tree=parse_newick(record["tree"])[0],
            warnings=record["warnings"],
            aligned="aln.fasta" in record["files"],
            **plain,
        )


def report(
    folder: Folder, names: list[str], source: object, options: Mapping[str, Any], seconds: float
) -> str:
    failures = {r["name"]: r["cause"] for r in map(folder.record, names) if "cause" in r}
    analyses = _Analyses(folder, [name for name in names if name not in failures])
    return batch_report(Job("batch", source, options, seconds=seconds), analyses, failures)
