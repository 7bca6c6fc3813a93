"""The rules of docs/code.md on who may import what."""

import ast
import re
import subprocess
import sys

import pytest

from tests.oracles import ROOT

PACKAGE = ROOT / "jaxnv"
BUILT_IN = sorted(folder.parent.name for folder in PACKAGE.glob("models/*/model.py"))


def sources(*folders):
    return [path for folder in folders for path in sorted((PACKAGE / folder).rglob("*.py"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importing(paths, *forbidden):
    return [(path.name, name) for path in paths for name in imports(path) if f"{name}.".startswith(forbidden)]


def test_the_solver_the_studies_and_the_shared_mathematics_name_no_model():
    paths = sources("solver", "studies", "smooth", "exact")
    assert {"customer", "review", "seller"} <= set(BUILT_IN)
    assert importing(paths, *(f"jaxnv.models.{name}." for name in (*BUILT_IN, "substituting"))) == []
    named = re.compile(r"\bseller|\breview\b|\bmodel\.kind\b|CustomerModel", re.IGNORECASE)
    assert [path.name for path in sources("solver", "studies") if named.search(path.read_text(encoding="utf-8"))] == []


def test_data_flows_one_way():
    later = ("jaxnv.solver.", "jaxnv.studies.", "jaxnv.report.", "jaxnv.cli.", "jaxnv.files.")
    assert importing(sources("tables"), "jaxnv.demand.", "jaxnv.problem.", "jaxnv.models.", *later) == []
    assert importing(sources("demand"), "jaxnv.problem.", "jaxnv.models.", *later) == []
    assert importing(sources("problem", "smooth", "exact"), *later) == []
    assert importing(sources("models", "solver"), *later[1:]) == []


def test_models_and_the_solver_read_no_file_and_print_nothing():
    calls = {
        ast.unparse(node.func).rpartition(".")[2]
        for path in sources("models", "solver")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
    }
    assert not calls & {"open", "print", "read_text", "read_bytes", "write_text", "read_csv", "read_table"}


@pytest.mark.parametrize("model", BUILT_IN)
def test_an_evaluator_imports_no_smooth_profit(model):
    paths = [PACKAGE / "models" / model / "exact.py", *sources("exact")]
    assert importing(paths, "jax.", "jaxnv.smooth.", *(f"jaxnv.models.{name}.smooth." for name in BUILT_IN)) == []


def test_no_evaluator_brings_jax_in_by_any_route():
    modules = ", ".join(f"jaxnv.models.{name}.{part}" for name in BUILT_IN for part in ("exact", "model"))
    code = f"import sys, jaxnv.problem.plans, {modules}\nassert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
