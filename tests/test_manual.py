"""The manual's examples run, it lists every key, and the layers import downwards only."""

import ast
import functools
import graphlib
import re
import shlex
import tomllib

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient
from support import ROOT, TINY, cbsde, words

import cbsde_pl
from cbsde_pl.cli.arguments import parse
from cbsde_pl.formulas.whitelist import FUNCTIONS
from cbsde_pl.settings import fields

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: The commands of the other pages are long studies or need GPUs, so they are only parsed.
RUN = ("books.md", "problem.md", "markets.md", "events.md", "commands.md")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Whether an example runs does not depend on its accuracy.
    monkeypatch.setattr(cbsde_pl, "solve", functools.partial(cbsde_pl.solve, settings=TINY))
    text, scope = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\(([^)#]+\.[^)#]+)", text):
        assert link.startswith("http") or (page.parent / link).exists(), link
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, scope)
        elif language in ("yaml", "csv"):
            (tmp_path / block.split()[1]).write_text(block)
        for arguments in (shlex.split(line, comments=True) for line in re.findall(r"^cbsde (.*)", block, re.MULTILINE)):
            assert parse(arguments).command
            if page.name in RUN:
                outcome = cbsde(*arguments, *words(TINY) * ("spread.yaml" in arguments))
                assert outcome.status == 0, outcome.err


@pytest.mark.slow
def test_the_readmes_note_is_the_shipped_one_and_has_the_figures_that_it_states():
    text = PAGES[0].read_text(encoding="utf-8")
    assert (ROOT / "conf" / "callable_2d_smile.yaml").read_text().partition("\n")[2] in text
    stated = re.search(r"price of \*\*([\d.]+) ± ([\d.]+)\*\*, of which \*\*([\d.]+) .* at ([\d.]+)\.", text)
    found = cbsde("price", "callable_2d_smile", "--compare", "--json").json
    figures = [found["price"], found["error"], found["compare"]["reserve"], found["compare"]["shifts"][0]["shifted"]]
    for figure, text, rounding in zip(figures, stated.groups(), (0.003, 0.001, 0.01, 0.1), strict=True):
        assert figure == pytest.approx(float(text), abs=rounding)


def test_every_key_and_function_is_documented():
    keys = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert [key for key, field in fields() if f"| `{key}` |" not in keys or field.metadata["help"] not in keys] == []
    formulas = (ROOT / "docs" / "problem.md").read_text(encoding="utf-8")
    assert [name for name in FUNCTIONS if f"`{name}" not in formulas] == []


def source_nodes():
    for file in (ROOT / "cbsde_pl").glob("*/**/*.py"):
        layer = file.relative_to(ROOT / "cbsde_pl").parts[0]
        yield from ((layer, file, node) for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))))


def test_imports_point_down_the_table_of_layers():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `(\w+)/`", table, re.MULTILINE)
    for layer, file, node in source_nodes():
        forbidden = [f"cbsde_pl.{upper}" for upper in layers[: layers.index(layer)]]
        forbidden += ["pytorch_lightning", "lightning_fabric"] * (layers.index(layer) > layers.index("training"))
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not (getattr(node, "module", None) or node.names[0].name).startswith(tuple(forbidden)), file


def test_no_imports_form_a_circle():
    """Those within a function or for type checkers count too."""
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in ROOT.glob("cbsde_pl/**/*.py")}
    imports = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, file
                imports[name] |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)} & files.keys()
            elif isinstance(node, ast.Import):
                imports[name] |= {alias.name for alias in node.names} & files.keys()
    assert "cbsde_pl.api.running" in imports["cbsde_pl.api.solution"]
    graphlib.TopologicalSorter(imports).prepare()  # raises, and names the circle


def test_no_layer_uses_the_private_attributes_of_another():
    defined, used = {}, []
    for layer, file, node in source_nodes():
        assert not isinstance(node, ast.Assert), file
        name = getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", None) or ""
        if re.match("_[a-z]", name):
            foreign = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) not in ("self", "cls")
            used.append((layer, name)) if foreign else defined.setdefault(name, set()).add(layer)
    assert ("problem", "_model") in used
    assert [(layer, name) for layer, name in used if layer not in defined.get(name, {layer})] == []


def test_the_package_lists_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(file.parent.relative_to(ROOT).parts) for file in (ROOT / "cbsde_pl").rglob("*.py")}
    assert set(listed) == found | {"cbsde_pl.conf"}


@pytest.mark.slow
def test_the_notebook_runs_and_shows_a_summary_and_a_figure(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    kernel = KernelManager(transport="ipc", ip=str(tmp_path / "k"))
    NotebookClient(notebook, kernel, resources={"metadata": {"path": tmp_path}}).execute(cleanup_kc=True)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("75.2" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)
    assert (tmp_path / "digital.html").exists()
