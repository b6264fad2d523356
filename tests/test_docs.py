"""Every example in the README, the manual and the notebooks runs, and prints its stated output."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = sorted(page for page in DOCS.rglob("*.md") if "_build" not in page.relative_to(DOCS).parts)
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def trimmed(text):
    return [line.rstrip() for line in text.splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.relative_to(DOCS).as_posix())
def test_examples_print_their_documented_output(page, capsys):
    namespace = {}
    for code, expected in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(code, namespace)
        assert trimmed(capsys.readouterr().out) == trimmed(expected)


def test_the_example_script_is_the_readmes_and_prints_what_it_shows(capsys):
    page = (ROOT / "README.md").read_text(encoding="utf-8")
    ((code, _),) = EXAMPLE.findall(page)
    assert code == (DOCS / "example.py").read_text(encoding="utf-8")
    exec(code, {})
    assert trimmed(capsys.readouterr().out) == trimmed(page.split("```text\n")[1].split("```")[0])


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run_without_warnings(path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


def test_the_manual_builds_without_warnings(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", DOCS, tmp_path], check=True)
    assert "n_bootstrap" in (tmp_path / "api.html").read_text(encoding="utf-8")
