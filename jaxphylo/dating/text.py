"""A dated tree as NEXUS, as a table, and in a few lines."""

import math

import numpy as np

from jaxphylo.core.tree import quote_name
from jaxphylo.dating.counts import Vector
from jaxphylo.dating.records import DatedNode, Dating, Interval
from jaxphylo.io.nexus import trees as nexus
from jaxphylo.io.table import name_cell, write_table
from jaxphylo.io.tables.calendar import iso_date


def _comment(node: DatedNode, label: str | None, is_calendar: bool) -> str:
    """As BEAST's TreeAnnotator names them, which is what FigTree offers for its node bars."""
    fields = [f"height={node.height:.10g}"]
    sign = -1 if is_calendar else 1
    low, high = sorted(node.height + sign * (end - node.date) for end in node.interval)
    if low < high and math.isfinite(high - low):
        fields.append(f"height_95%_HPD={{{low:.10g},{high:.10g}}}")
    if is_calendar:
        fields.append(f"date={node.date:.10g}")
    if node.rate is not None:
        fields.append(f"rate={node.rate:.6g}")
    if label and node.name is None:
        fields.append('support="' + "".join(c for c in label if c not in "\"[],{}'") + '"')
    return f"[&{','.join(fields)}]"


def annotated_nexus(result: Dating) -> str:
    tree, pieces = result.tree, []
    pending: list[int | str] = [tree.n_nodes - 1]
    while pending:
        if isinstance(item := pending.pop(), str):
            pieces.append(item)
            continue
        tail = _comment(result.nodes[item], tree.labels[item], result.scale == "date")
        tail += f":{tree.lengths[item]:.10g}" * (item < tree.n_nodes - 1)
        pending.append((")" if tree.children[item] else str(item + 1)) + tail)
        for place, child in enumerate(reversed(tree.children[item]), 1):
            pending += (child, "," if place < len(tree.children[item]) else "(")
    return nexus.framed(tree.names, [f"[&R] {''.join(pieces)};"])


def node_table(result: Dating) -> str:
    is_calendar = result.scale == "date"
    header = ["node", "parent", "name", "ancestor_of", "date" if is_calendar else "age"]
    rows = [[*header, "low", "high", *["day"] * is_calendar, "height", "rate", "outlier"]]
    outliers = set(result.outliers)
    for node in result.nodes:
        rows.append(
            [
                str(node.node),
                "" if node.parent is None else str(node.parent),
                name_cell(node.name or ""),
                "" if node.name else name_cell(" ".join(map(quote_name, node.taxa))),
                *(f"{value:.10g}" for value in (node.date, *node.interval)),
                *[iso_date(node.date)] * is_calendar,
                f"{node.height:.10g}",
                "" if node.rate is None else f"{node.rate:.6g}",
                "yes" * (node.name in outliers),
            ]
        )
    return write_table(rows, "\t")


def trace_table(columns: dict[str, Vector]) -> str:
    """From columns [draw, chain], with one chain after another as LogCombiner would join them."""
    table = np.stack(list(columns.values()), axis=2).swapaxes(0, 1)
    comment = f"# jaxphylo trace, format 1: {len(table)} chains in a row, without their warm-up\n"
    rows = enumerate(table.reshape(-1, len(columns)).tolist())
    cells = ([str(state), *(f"{value:.10g}" for value in row)] for state, row in rows)
    return comment + write_table([["state", *map(name_cell, columns)], *cells], "\t")


def with_interval(value: float, interval: Interval, form: str) -> str:
    low, high = (format(end, form) for end in interval)
    return format(value, form) + f" ({low} to {high})" * (low != high)


def headlines(result: Dating) -> dict[str, str]:
    """The main figures with their 95% intervals."""
    is_calendar = result.scale == "date"
    root = with_interval(result.root_date, result.root_interval, ".3f" if is_calendar else ".4g")
    lines = {
        "rate": with_interval(result.rate, result.rate_interval, ".4g"),
        "root date" if is_calendar else "root age": root,
    }
    if result.clock == "relaxed":
        lines["variation of rates"] = f"{result.rate_variation:.0%}"
    if line := result.root_to_tip:
        lines["root-to-tip"] = f"rate {line.rate:.4g}, r² {line.r_squared:.3f}"
    if test := result.clock_test:
        freedom = f"{test.degrees_of_freedom} degrees of freedom"
        lines["test of the clock"] = f"{test.statistic:.2f} on {freedom}, p = {test.p:.3g}"
    if posterior := result.posterior:
        sizes = {value.name: value.effective_samples for value in posterior.values}
        named = {"rate": sizes["rate"], "root": sizes.get("root_date", sizes.get("root_age", 0))}
        named["least"] = posterior.least_effective_samples
        lines["effective samples"] = ", ".join(
            f"{name} {size:.0f}" for name, size in named.items() if math.isfinite(size)
        )
        lines["highest R-hat"] = f"{posterior.highest_r_hat:.3f}"
        lines["divergences"] = str(posterior.divergences)
    return lines
