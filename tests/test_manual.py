"""The README's example and the Python page run as they are written."""

import re
import shlex
from pathlib import Path

import pytest

import jaxphylo as jp
from jaxphylo.cli.main import main

ROOT = Path(__file__).parent.parent


def test_the_python_page(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        exec(block, names)
    assert names["gradient"].keys() == names["params"].keys()


def test_the_first_command_of_the_readme(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    command = re.search(r"&& jaxphylo (infer .*)", (ROOT / "README.md").read_text())[1]
    with pytest.raises(SystemExit) as exit:
        main([*shlex.split(command), "--prefix", str(tmp_path / "p")])
    assert exit.value.code == 0
    assert jp.read_trees(tmp_path / "p.treefile")[0].n_taxa == 20


def test_every_link_between_pages_leads_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [(p, link) for p in pages for link in re.findall(r"\]\(([^):#]+)[)#]", p.read_text())]
    assert links
    assert [(p.name, link) for p, link in links if not (p.parent / link).exists()] == []
