"""Imports point downwards only, and only its adapter knows a host."""

import ast
import re
from importlib.util import resolve_name

import pytest

from references import ROOT

# From the bottom up. The folders of one layer must not import each other.
LAYERS = [
    {"_support", "_functionals"},
    {"_gaussians"},
    {"_grid"},
    {"_nonlocal", "_semilocal", "_exchange"},
    {"_solvent"},
    {"_scf"},
    {"_precompile"},
    {"_psi4", "pyscf"},
    {"_registration"},
    {"__init__", "__main__", "ase"},
]
ADAPTER_LAYERS = [
    {"system"},
    {"settings"},
    {"scf"},
    {"derivatives", "response"},
    {"drivers"},
    {"patches"},
    {"__init__"},
]
MODULES = [path.relative_to(ROOT) for path in sorted((ROOT / "psi4_lpbevvv").rglob("*.py"))]


def imports(path):
    package = ".".join(path.parent.parts)
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def faults(folder, names):
    """What is wrong with these imports in a folder of the package."""
    levels = {name: level for level, layer in enumerate(LAYERS) for name in layer}
    if folder not in levels:
        return [f"{folder} is in no layer"]
    hosts = {"qcengine", "qcengine_lpbevvv", "psi4", "pyscf"} - {"psi4" if folder == "ase" else folder.lstrip("_")}
    ours = {name.split(".")[1] for name in names if name.startswith("psi4_lpbevvv.")} - {folder, "__version__"}
    upwards = {name for name in ours if levels.get(name, len(LAYERS)) >= levels[folder]}
    return sorted(upwards | hosts & {name.split(".")[0] for name in names})


@pytest.mark.parametrize("folder", sorted({path.parts[1].removesuffix(".py") for path in MODULES}))
def test_folder_imports_only_from_below(folder):
    files = [path for path in MODULES if path.parts[1].removesuffix(".py") == folder]
    assert faults(folder, {name for path in files for name in imports(path)}) == []


def upward_imports_in_adapter(folder, names):
    levels = {name: level for level, layer in enumerate(ADAPTER_LAYERS) for name in layer}
    ours = {name.split(".")[2] for name in names if name.startswith("psi4_lpbevvv._psi4.")} - {folder}
    return sorted(name for name in ours if levels[name] >= levels[folder])


@pytest.mark.parametrize("path", [path for path in MODULES if path.parts[1] == "_psi4"], ids=str)
def test_the_adapter_is_a_stack(path):
    assert upward_imports_in_adapter(path.parts[2].removesuffix(".py"), imports(path)) == []


def test_the_check_of_the_adapter_finds_an_import_from_above_and_one_between_equals():
    names = [f"psi4_lpbevvv._psi4.{folder}.module" for folder in ("drivers", "response", "scf")]
    assert upward_imports_in_adapter("derivatives", names) == ["drivers", "response"]


def test_the_check_finds_an_unknown_folder_an_import_between_equals_and_a_host():
    assert faults("_new", []) == ["_new is in no layer"]
    assert faults("_semilocal", ["psi4_lpbevvv._nonlocal.term", "psi4_lpbevvv._grid.blocks"]) == ["_nonlocal"]
    assert faults("_scf", ["psi4.core", "psi4_lpbevvv._psi4.scf"]) == ["_psi4", "psi4"]


def test_the_harness_reaches_private_parts_through_one_door():
    files = ROOT.glob("harness/qcengine_lpbevvv/**/*.py")
    assert [path.name for path in files if "psi4_lpbevvv._" in path.read_text()] == ["plugin.py"]


def test_each_compiled_function_has_a_docstring():
    documented = {
        f"{path}::{node.name}": bool(ast.get_docstring(node))
        for path in MODULES
        for node in ast.walk(ast.parse((ROOT / path).read_text()))
        if isinstance(node, ast.FunctionDef)
        and {"compiled", "borrowing", "inlined"} & set(map(ast.unparse, node.decorator_list))
    }
    assert documented
    assert [name for name, has_one in documented.items() if not has_one] == []


def test_benchmarks_and_paper_reach_private_parts_through_one_door():
    of_others = "_numint", "_vv10nlc", "_replace"  # PySCF's, and a named tuple's.

    def is_private(node):
        if isinstance(node, ast.Attribute):
            is_own = ast.unparse(node.value) == "self"
            return node.attr.startswith("_") and not node.attr.startswith(("__", *of_others)) and not is_own
        return isinstance(node, ast.Import | ast.ImportFrom) and re.search(
            r"psi4_lpbevvv(\.| import .*\b)_", ast.unparse(node)
        )

    scripts = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("paper/*.py")]
    reaching = [path.name for path in scripts if any(map(is_private, ast.walk(ast.parse(path.read_text()))))]
    assert reaching == ["_internals.py"]
