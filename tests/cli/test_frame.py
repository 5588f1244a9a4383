import ast
import gzip
import json
import logging
import subprocess
import sys
import typing
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import typer

import jaxphylo as jp
from jaxphylo.cli.main import build_app, main
from jaxphylo.cli.output import console, long_job
from jaxphylo.runtime import progress

FASTA = ">é\nAC-T\n>b\nACGT\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.fa").write_bytes(FASTA.encode())

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main(arguments)
        return exit.value.code, *capsys.readouterr()

    return run


def test_info(run):
    code, out, err = run("info", "in.fa", "--json")
    assert (code, "read as dna" in err) == (0, True)
    assert json.loads(out) == {
        "kind": "alignment",
        "type": "dna",
        "names": ["é", "b"],
        "taxa": 2,
        "sites": 4,
        "trees": None,
        "warnings": [],
    }
    code, out, err = run("info", "in.fa", "-q", "--seed", "3", "-T", "1", "--device", "cpu")
    assert (code, "sites  4" in out, err) == (0, True, "")


def test_convert(run):
    flags = ["--to", "phylip", "--drop-gap-columns", "--recode", "ry", "-q"]
    expected = "2 3\né         011\nb         011\n"
    assert run("convert", "in.fa", *flags) == (0, expected, "")
    assert run("convert", "in.fa", *flags, "--out", "out.phy") == (0, "", "")
    assert Path("out.phy").read_bytes().decode() == expected


def test_bad_input_is_one_line_and_exit_2(run):
    message = "error: in.fa:2: in 'é', 'A' is not a symbol of binary data\n"
    assert run("info", "in.fa", "--type", "binary") == (2, "", message)
    for wrong in (["info"], ["nothing"], ["convert", "in.fa", "--to", "x"], ["info", "absent"]):
        assert run(*wrong)[:2] == (2, "")


def test_habits_from_iqtree(run):
    message = "error: -pre is IQ-TREE's spelling; use --prefix\n"
    assert run("infer", "-s", "in.fa", "-pre", "x") == (2, "", message)
    assert run("info", "in.fa", "-T", "AUTO") == run("info", "in.fa")
    assert run("info", "--", "-pre")[2].startswith("error: -pre: cannot be read")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-wca", "there is no flag -wca; see --help"),
        ("-blmin 1e-8", "-blmin is IQ-TREE's spelling; use --min-length"),
        ("-mset GTR", "-mset is IQ-TREE's spelling; use -m MODEL"),
        ("--msa=x", "--msa is RAxML-NG's spelling"),
        ("-collapse", "use --collapse"),
        ("-bogus", "there is no flag -bogus"),
        ("--gcf trees", "use `jaxphylo concordance"),
        ("-ptreeset", "there is no flag -ptreeset, so it was read as -p treeset: "),
        ("-mJC -b2 -oHuman -B5", "choose one of"),  # values may still be attached
        ("--prefix -pre -T auto --tbe", "need a bootstrap"),
    ],
)
def test_a_foreign_flag_is_named_and_never_taken_for_another(run, words, message):
    code, _, err = run("infer", "in.fa", *words.split())
    assert (code, message in err) == (2, True), err


@pytest.mark.parametrize(
    "words",
    ["score --site-likelihoods", "ancestors --site-rates", "selection --plot"],
)
def test_an_output_that_cannot_be_written_is_refused_before_anything_is_read(run, words):
    command, flag = words.split()
    Path("folder.svg").mkdir()
    for out, cause in (("absent/x.svg", "no such folder"), ("folder.svg", "this is a folder")):
        code, _, err = run(command, "absent.fa", "-t", "absent.nwk", flag, out)
        assert (code, err.startswith(f"error: {out}: "), cause in err) == (2, True, True)


def test_a_long_job_ends_with_its_warnings_files_and_time(capsys):
    with long_job(False, None, "a.tsv"):
        logging.getLogger("jaxphylo.anything").warning("odd")
    *lines, time = capsys.readouterr().err.splitlines()
    assert (lines, time[:6]) == (["warning: odd", "warnings: 1, above", "files: a.tsv"], "time: ")


def test_control_characters_reach_a_terminal_escaped(run, monkeypatch):
    name = "a\x1b[2J\x9b\u202eb"
    shown = "a\\x1b[2J\\x9b\\u202eb"
    Path(name).write_text(f"('{name}',c,d);", encoding="utf-8")
    assert name in run("convert", name, "--to", "newick")[1]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert shown in run("convert", name, "--to", "newick")[1]
    assert run("distances", name)[2].startswith(f"error: {shown}: ")


def test_a_warning_is_in_the_json_of_any_command(run):
    Path("gaps.fa").write_text(">a\nACGT\n>b\nACGA\n>c\n----\n")
    _, out, err = run("check", "gaps.fa", "--json", "-q")
    assert [f"warning: {text}" for text in json.loads(out)["warnings"]] == err.splitlines() != []
    assert json.loads(run("info", "gaps.fa", "--json")[1])["warnings"] == []


def test_version(run):
    assert run("--version") == (0, f"jaxphylo {jp.__version__}\n", "")


def test_every_command_has_the_common_options_and_an_example():
    for name, command in typer.main.get_command(build_app()).commands.items():
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert {"--json", "--seed", "-T", "--device", "--type", "-q"} <= flags, name
        assert f"jaxphylo {name}" in command.help, name


@pytest.mark.parametrize(
    "arguments", ["--help", "info -", "convert - --to nexus", "trim -", "concatenate -"]
)
def test_light_commands_read_standard_input_without_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxphylo", *arguments.split()]
    done = subprocess.run(command, input=gzip.compress(FASTA.encode()), capture_output=True)
    modules = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
    assert (done.returncode, bool(done.stdout), "typer" in modules) == (0, True, True)
    assert not modules & {"jax", "scipy", "rich"}


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_quietly(monkeypatch, unbuffered):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    command = [sys.executable, "-m", "jaxphylo", "convert", "-", "--to", "fasta", "-q"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as process:
        process.stdout.close()
        process.stdin.write(FASTA.encode())
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_an_interrupt_ends_quietly(run, monkeypatch):
    def interrupt(path):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxphylo.io.sources.read_document", interrupt)
    code, out, err = run("info", "in.fa")
    assert (code, out, err.strip()) == (130, "", "")


def test_a_repeated_warning_is_printed_once_with_a_count(capsys):
    logger = logging.getLogger("jaxphylo.anything")
    with console(quiet=True):
        logger.info("a note")
        for _ in range(3):
            logger.warning("the pair is saturated")
    first, second = capsys.readouterr().err.splitlines()
    assert (first, second[-12:]) == ("warning: the pair is saturated", "came 3 times")


def test_progress_is_counted_across_threads():
    seen = []
    listener = progress.listening(lambda task: seen.append((task.completed, task.finished)))
    with listener, progress.task("Work", total=100) as task, ThreadPoolExecutor(4) as pool:
        list(pool.map(task.advance, [1] * 100))
    assert seen == [*((count, False) for count in range(101)), (100, True)]


@pytest.mark.parametrize(("terminal", "quiet"), [(True, False), (True, True), (False, False)])
def test_bars_are_drawn_only_on_a_terminal(capsys, monkeypatch, terminal, quiet):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_INTERACTIVE", "1")
    with console(quiet), progress.task("Searching [x]", total=2) as task:
        task.advance(note="best")
    out, err = capsys.readouterr()
    assert (out, "Searching [x]" in err) == ("", terminal and not quiet)


def test_the_record_of_every_command_has_its_warnings():
    for name in typer.main.get_command(build_app()).commands:
        record = typing.get_type_hints(getattr(jp, name.replace("-", "_")))["return"]
        for kind in typing.get_args(record) or [record]:
            assert "warnings" in kind.__dataclass_fields__, name


def test_every_public_name_loads_and_is_typed():
    tree = ast.parse(Path(jp.__file__).read_text())
    typed = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias) and node.asname}
    assert typed == set(jp.__all__)
    assert all(callable(getattr(jp, name)) for name in jp.__all__)
