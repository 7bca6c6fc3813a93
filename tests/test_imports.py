"""The rules of docs/code.md on who may import what. Imports in functions and for type checkers count too."""

import ast
import graphlib
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from tests.oracles import ROOT

PACKAGE = ROOT / "jaxnv"
# Each imports only from those before it.
LAYERS = [
    *("version", "errors", "limits", "options", "matrices", "arrays", "devices"),
    *("tables", "demand", "core", "smooth", "solver", "models", "problem", "files", "studies", "report", "plots"),
    *("__init__", "cli", "__main__"),
]
BUILT_IN = ["customer", "replenishment", "review", "seller"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def names_imported_by(module):
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (
                name if (name := f"{node.module}.{alias.name}") in FILES else node.module for alias in node.names
            )


IMPORTS = {module: set(names_imported_by(module)) for module in FILES}


def within(*folders):
    return [module for module in FILES if f"{module}.".startswith(tuple(f"jaxnv.{folder}." for folder in folders))]


def test_every_layer_imports_only_from_those_before_it():
    def layer(module):
        return LAYERS.index([*module.split("."), "__init__"][1])

    pairs = [(module, other) for module in FILES for other in IMPORTS[module] & FILES.keys()]
    assert [(module, other) for module, other in pairs if layer(other) > layer(module)] == []


def test_the_only_circle_is_that_of_a_model_its_instance_and_its_evaluator():
    edges = np.array([[other in IMPORTS[module] for other in FILES] for module in FILES])
    labels = connected_components(edges, connection="strong")[1]
    circular = {module for module, label in zip(FILES, labels, strict=True) if (labels == label).sum() > 1}
    assert circular == {"jaxnv.core.model", "jaxnv.core.instance", "jaxnv.core.evaluator"}


@pytest.mark.parametrize("parent", ["models", "solver"])
def test_the_folders_within_a_layer_import_one_way_too(parent):
    folders = {
        path.parent.name: within(f"{parent}.{path.parent.name}") for path in PACKAGE.glob(f"{parent}/*/__init__.py")
    }
    needs = {
        folder: {
            other
            for other, theirs in folders.items()
            if other != folder and any(IMPORTS[each] & set(theirs) for each in own)
        }
        for folder, own in folders.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(folders)


def test_the_shared_layers_name_no_model():
    named = re.compile(r"\bseller|\breview\b|replenish|\bmodel\.kind\b|\bhasattr\(", re.IGNORECASE)
    modules = [module for module in within("solver", "smooth") if not module.endswith((".threads", ".tracing"))]
    assert [module for module in modules if named.search(FILES[module].read_text(encoding="utf-8"))] == []


def test_models_and_the_solver_read_no_file_and_print_nothing():
    calls = {
        ast.unparse(node.func).rpartition(".")[2]
        for module in within("core", "smooth", "solver", "models")
        for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
    }
    assert not calls & {"open", "print", "read_text", "read_bytes", "write_text", "read_csv", "read_table"}


@pytest.mark.parametrize("model", BUILT_IN)
def test_an_evaluator_imports_no_smooth_profit(model):
    assert [name for name in IMPORTS[f"jaxnv.models.{model}.exact"] if re.search(r"^jax\b|\.smooth\b", name)] == []


def test_no_evaluator_brings_jax_in_by_any_route():
    modules = ", ".join(f"jaxnv.models.{name}.{part}" for name in BUILT_IN for part in ("exact", "model"))
    code = f"import sys, jaxnv.problem.plans, {modules}\nassert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
