"""Every `python` and `console` block of the README and the manual runs, in order, from an empty folder.

An `sh` block installs, tests or benchmarks, which `.ci/run` and `benchmarks/` see to. A `py` block
waits minutes for PyMC to compile, so it is not run here: `tests/inference` tries what it shows.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import bayes_iohmm as bi
from bayes_iohmm.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [
    *(ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")),
    *sorted(ROOT.glob("docs/*.md")),
]


def blocks(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_snippets(page, tmp_path):
    script = ["import subprocess as _shell"]
    for language, text in blocks(page):
        commands = [line[2:] for line in text.replace("\\\n", "").splitlines() if line.startswith("$ ")]
        script += (
            [text]
            if language == "python"
            else [f"_shell.run({line!r}, shell=True, check=True)" for line in commands]
        )
    (tmp_path / "page.py").write_text("\n".join(script))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_names_every_command_flag_and_public_name():
    manual = "\n".join(page.read_text() for page in PAGES)
    commands = typer.main.get_command(app).commands
    flags = {
        flag
        for command in commands.values()
        for option in command.params
        for flag in option.opts + option.secondary_opts
        if flag[0] == "-"
    }
    assert [
        name for name in {*commands, *flags, *bi.__all__} if not re.search(rf"[`. ]{name}\b", manual)
    ] == []
    assert all(getattr(bi, name) for name in bi.__all__)
