"""The manual's examples run, it lists every key, and the layers import downwards only."""

import ast
import re
import shlex

import pytest
from support import ROOT, cbsde

from cbsde_pl.cli.arguments import parse
from cbsde_pl.problem.formula_functions import FUNCTIONS
from cbsde_pl.settings import fields

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: The commands of the other pages are long studies or need GPUs, so they are only parsed.
RUN = ("README.md", "problem.md", "commands.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\(([^)#]+\.[^)#]+)", text):
        assert link.startswith("http") or (page.parent / link).exists(), link
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, scope)
        elif language in ("yaml", "csv"):
            (tmp_path / block.split()[1]).write_text(block)
        for arguments in map(shlex.split, re.findall(r"^cbsde (.*)", block, re.MULTILINE)):
            assert parse(arguments).command
            if page.name in RUN:
                outcome = cbsde(*arguments)
                assert outcome.status == 0, outcome.err


def test_every_key_and_function_is_documented():
    keys = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert [key for key, field in fields() if f"| `{key}` |" not in keys or field.metadata["help"] not in keys] == []
    formulas = (ROOT / "docs" / "problem.md").read_text(encoding="utf-8")
    assert [name for name in FUNCTIONS if f"`{name}" not in formulas] == []


def test_imports_point_down():
    layers = ["cli", "api", "config", "analysis", "training", "solution", "numerics", "problem"]
    for rank, layer in enumerate(layers):
        forbidden = [f"cbsde_pl.{upper}" for upper in layers[:rank]]
        forbidden += ["pytorch_lightning", "lightning_fabric"] * (rank > layers.index("training"))
        for file in (ROOT / "cbsde_pl" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    assert not (getattr(node, "module", None) or node.names[0].name).startswith(tuple(forbidden)), file
