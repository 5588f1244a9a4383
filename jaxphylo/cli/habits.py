"""What users of IQ-TREE and RAxML-NG type out of habit.

Left to the parser, `-pre x` would be `-p re x`, and `-blmin 1e-8` a fault of `-b`.
"""

import re
from collections.abc import Mapping

from jaxphylo.core.errors import InputError

# Flags that mean the same, and the nearest thing that is here.
_IQTREE = {
    "-bb --ufboot": "-B",
    "--boot -bc --bcon -bo --bonly": "-b",
    "-nt -ntmax --threads-max": "-T",
    "-pre": "--prefix",
    "-st --seqtype": "--type",
    "-spp": "-p",
    "-sp -Q": "-p with --branch-lengths separate",
    "-spj": "-p with --branch-lengths shared",
    "-S": "`jaxphylo batch FOLDER --out DIR`",
    "-te --tree-fix": "`jaxphylo score ALIGNMENT -t TREE`",
    "-blfix": "`jaxphylo score ALIGNMENT -t TREE --fixed-lengths`",
    "-z --trees --test -zb -zw -au --test-au --test-weight": "`jaxphylo score ALIGNMENT "
    "-t TREES --test`",
    "-wsl --sitelh": "`jaxphylo score ALIGNMENT -t TREE --site-likelihoods FILE`",
    "-asr --ancestral": "`jaxphylo ancestors ALIGNMENT -t TREE`",
    "-wsr --rate -mlrate --mlrate": "`jaxphylo ancestors ALIGNMENT -t TREE --site-rates FILE`",
    "-con": "`jaxphylo consensus TREES`",
    "-sup": "`jaxphylo consensus TREES --onto TREE`",
    "-rf -rf_all": "`jaxphylo compare TREE TREES`",
    "--gcf --scf --scfl --df-tree --cf-verbose --cf-quartet": "`jaxphylo concordance TREE "
    "--gene-trees TREES --alignment FILE`",
    "--date --date-tip --date-root --date-ci --date-outlier": "`jaxphylo date ALIGNMENT "
    "--dates FILE`",
    "--show-lh": "`jaxphylo score ALIGNMENT -t TREE --fixed-lengths`",
    "--asr-min": "`jaxphylo ancestors ALIGNMENT -t TREE --probabilities FILE`",
    "-lmap --lmap -lmclust --lmclust -wql --quartetlh": "`jaxphylo concordance TREE --alignment "
    "FILE`, since there is no likelihood mapping",
    "--symtest --symtest-only --symtest-remove-bad --symtest-remove-good --symtest-type "
    "--symtest-pval --symtest-keep-zero": "`jaxphylo check ALIGNMENT`, which tests the composition",
    "-blmin": "--min-length",
    "-fconst": "--constant-sites",
    "-czb --polytomy": "--collapse",
    "-merit --merit -AIC -AICc -BIC": "--criterion",
    "-mset --mset -madd --madd -msub --msub -mfreq --mfreq -mrate --mrate -mtree --mtree -cmin "
    "--cmin -cmax --cmax": "-m MODEL, after `jaxphylo models ALIGNMENT` has ranked the models",
    "-mdef --mdef": "-m FILE, with a matrix in PAML's format",
    "-ft --tree-freq -fmax --freq-max": "--guide-tree",
    "-fs --site-freq": "-p P.best_scheme.nex, from a run with --guide-tree",
    "--merge --merge-model --merge-rate -rcluster --rcluster -rclusterf --rclusterf "
    "-rcluster-max --rcluster-max": "-m MFP+MERGE",
    "-mwopt --mix-opt": "+F after the profiles, or +FMIX{C20}, which fit the weights",
    "-mem --mem": "--memory",
    "-abayes --abayes -lbp --lbp": "--alrt",
    "-bnni --bnni -bcor --bcor -nm --nmax -nstep --nstep -beps --beps": "-B alone, or -b",
    "-j --jack -J --ufjack --jack-prop -bsam --sampling": "-b or -B",
    "-wbt -wbtl --wbtl --boot-trees": "-B alone, which writes P.ufboot",
    "-n -nstop --nstop -ninit --ninit -ntop --ntop -nbest --nbest -pers --perturb -sprrad "
    "--radius -allnni --allnni": "--fast for a shorter search, or --runs N for a longer one",
    "--redo-tree --undo": "--redo",
    "-safe --safe": "nothing, since likelihoods are always safe from underflow",
    "-keep-ident --keep-ident": "nothing, since identical sequences are always in the tree",
    "-gmedian --gamma-median -amin --alpha-min": "+G, whose categories are means, or +R",
    "-v --verbose": "nothing, since P.log holds all notes",
    "-cptime --cptime": "nothing, since the checkpoint is written every few seconds",
    "-eps --eps -me --epsilon -opt_gamma_inv --opt-gamma-inv": "nothing, since the last fit is "
    "always thorough",
    "-blmax": "nothing, since the longest branch is always 10",
}
_RAXML = {
    "--msa": "the alignment as the first argument",
    "--data-type": "--type",
    "--all --bs-trees --bs-cutoff --bsconverge": "-b N, or -b auto",
    "--bs-metric": "--tbe",
    "--search --search1": "`jaxphylo infer`, with --runs N for several searches",
    "--tree": "-t",
    "--tree-constraint": "-g",
    "--brlen": "--branch-lengths",
    "--blmin": "--min-length",
    "--evaluate --loglh --opt-branches": "`jaxphylo score ALIGNMENT -t TREE`",
    "--check --parse": "`jaxphylo check ALIGNMENT`",
    "--support": "`jaxphylo consensus TREES --onto TREE`",
    "--consense": "`jaxphylo consensus TREES`",
    "--rfdist": "`jaxphylo compare TREE TREES`",
    "--workers": "-T",
    "--opt-model": "values in braces, as in -m 'HKY{4}+G4{0.5}', which stay fixed",
    "--blmax": "nothing, since the longest branch is always 10",
    "--spr-radius --spr-cutoff --lh-epsilon": "--fast for a shorter search, or --runs N for a "
    "longer one",
    "--log": "-q for less; P.log holds all notes",
    "--force --simd --site-repeats --pat-comp --tip-inner --rate-scalers": "nothing, since "
    "that is chosen for you",
}
_INSTEAD = {
    flag: f"{flag} is {program}'s spelling; use {ours}"
    for program, table in (("RAxML-NG", _RAXML), ("IQ-TREE", _IQTREE))
    for flags, ours in table.items()
    for flag in flags.split()
}
_COUNTS = ("-b", "-B", "-T")


def _refuse_if_foreign(flag: str, flags: Mapping[str, bool]) -> None:
    if f"-{flag}" in flags and len(flag) > 2:
        raise InputError(f"{flag} is IQ-TREE's spelling; use -{flag}")
    if flag in _INSTEAD:
        raise InputError(_INSTEAD[flag])
    is_word = flag[1:3].isalpha() and len(flag) > 2
    if is_word and (flag[:2] not in flags or (flag[:2] in _COUNTS and flag[2:].lower() != "auto")):
        raise InputError(f"there is no flag {flag}; see --help")


def misread_flag(arguments: list[str], flags: Mapping[str, bool], message: str) -> str:
    """What to say before an error, if it comes of taking an unknown flag for a short one."""
    for before, word in zip(["", *arguments], arguments, strict=False):
        flag, value = word[:2], word[2:]
        is_joined = flags.get(flag) and word not in flags and not flags.get(before)
        if is_joined and re.fullmatch("[a-z][a-z_-]+", value) and value in message:
            return f"there is no flag {word}, so it was read as {flag} {value}: "
    return ""


def without_habits(arguments: list[str], flags: Mapping[str, bool]) -> list[str]:
    """Drop `-T AUTO`, which is the default, and refuse other programs' flags by name.

    `flags` has the command's own, and says of each whether a value follows it.
    """
    kept: list[str] = []
    is_value = False
    for place, word in enumerate(arguments):
        if word == "--" and not is_value:
            return kept + arguments[place:]
        flag = word.partition("=")[0]
        if not is_value and flag.startswith("-") and flag not in flags:
            _refuse_if_foreign(flag, flags)
        if is_value and word.lower() == "auto" and kept[-1] in ("-T", "--threads"):
            kept.pop()
        else:
            kept.append(word)
        is_value = not is_value and flags.get(word, False)
    return kept
