"""Every code block of the README and the manual runs."""

import re
import shlex
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
from places import ROOT

from rsfw_jax.experiments.cli import main

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])


def code_blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_command(program, *arguments):
    """`make` uses the environment of these tests, and `make test` runs just one of them."""
    if program == "rsfw":
        return main(arguments)
    assert program == "make", "a block must be one that the tests can run"
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    settings = [
        f"BIN={Path(sys.executable).parent}",
        f"PYTEST_ARGS=-n0 {ROOT}/tests/experiments/data/test_graphs.py",
    ]
    installed = ["VENV=.venv", "--old-file=.venv/.experiments", "--old-file=.venv/.dev"]
    return subprocess.run(["make", "--file", ROOT / "Makefile", *settings, *installed, *arguments]).returncode


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("RSFW_DATA", "SLURM_PROCID"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr(urllib.request, "urlopen", lambda *_, **__: pytest.fail("a block must not download"))
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    namespace = {"__name__": "__main__"}
    for language, block in code_blocks(page):
        if language == "sh":
            for line in block.splitlines():
                assert run_command(*shlex.split(line, comments=True)) == 0, line
        elif language != "text":  # A diagram.
            assert language == "python"
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
