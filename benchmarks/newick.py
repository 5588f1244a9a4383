"""Time the reading of Newick on one core, beside DendroPy."""

from __future__ import annotations

from functools import partial

import dendropy  # type: ignore[import-untyped]
import numpy as np

from benchmarks import harness
from jaxphylo.io.newick import parse_newick
from jaxphylo.trees.sampling import yule_tree


def main() -> None:
    shared = harness.argument_parser(__doc__).parse_args().shared
    harness.pin(1)
    simulated = yule_tree([f"taxon{i}" for i in range(100_000)], np.random.default_rng(1))
    texts = {
        "one Yule tree, 100,000 tips": simulated.newick(),
        "424 plant gene trees": (shared / "data/supertree/onekp_plants_genetrees.nwk").read_text(),
    }
    rows = []
    for name, text in texts.items():
        ours = harness.best_of(partial(parse_newick, text), 3, warm_up=False)
        read = partial(dendropy.TreeList.get, data=text, schema="newick", preserve_underscores=True)
        theirs = harness.best_of(read, 3, warm_up=False)
        rows.append((name, ours, theirs, theirs / ours))
    print(harness.describe_machine("dendropy"), end="\n\n")
    harness.print_table(("input", "jaxphylo (s)", "DendroPy (s)", "speed-up"), rows)


if __name__ == "__main__":
    main()
