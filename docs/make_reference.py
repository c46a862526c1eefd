"""Write docs/reference.md from the docstrings of the public names. A test checks that the page is up to date.

python docs/make_reference.py
"""

import ast
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "reference.md"
MODULES = ("psi4_lpbevvv", "psi4_lpbevvv.ase", "psi4_lpbevvv.pyscf")
INTRODUCTION = """# Reference of the Python names

These are all the public names of the Python modules. The package `qcengine_lpbevvv` has none: importing it
registers [the QCEngine program](qcengine.md). `python docs/make_reference.py` writes this page from the docstrings.
"""


def page() -> str:
    """The source is read and not imported, so that this needs neither Psi4 nor PySCF."""
    return "\n".join([INTRODUCTION, *(part for module in MODULES for part in _module(module))])


def _module(name: str) -> Iterator[str]:
    folder = ROOT.joinpath(*name.split("."))
    tree = ast.parse((folder / "__init__.py" if folder.is_dir() else folder.with_suffix(".py")).read_text())
    nodes = list(tree.body)
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.level == 1 and node.module and folder.is_dir():
            nodes += ast.parse((folder / f"{node.module.replace('.', '/')}.py").read_text()).body
    definitions = {node.name: node for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    (listed,) = (n.value for n in tree.body if isinstance(n, ast.Assign) and ast.unparse(n.targets[0]) == "__all__")
    yield f"## `{name}`\n\n```text\n{ast.get_docstring(tree)}\n```\n"
    for public in ast.literal_eval(listed):
        node = definitions[public]
        yield f"### `{public}`\n\n```text\n{_signature(node)}\n\n{ast.get_docstring(node)}\n```\n"


def _signature(node: ast.FunctionDef | ast.ClassDef) -> str:
    if isinstance(node, ast.ClassDef):
        fields = (ast.unparse(field.target) for field in node.body if isinstance(field, ast.AnnAssign))
        return f"{node.name}({', '.join(map(ast.unparse, node.bases))}): {', '.join(fields)}".replace("()", "")
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return f"{node.name}({ast.unparse(node.args)})"


if __name__ == "__main__":
    PAGE.write_text(page())
