"""Register the harness whenever qcengine is imported, without importing it.

QCEngine has no entry points, and its command line and QCFractal's manager import nothing but qcengine.
"""

import sys

TYPE_CHECKING = False  # Importing typing would slow down every start of Python.
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any


def register_with_qcengine() -> None:
    if "qcengine" in sys.modules:
        _register()
    elif _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def _register() -> None:
    try:
        from . import _harness  # noqa: F401  It registers itself.
    except Exception as error:  # Whoever imports qcengine may want another of its programs.
        import warnings

        warnings.warn(f"The program lpbevvv needs QCEngine 0.50 or later. Loading it raised {error!r}", stacklevel=1)


class _Finder:
    """Lets the other finders locate qcengine, and wraps the loader that they name."""

    @classmethod
    def find_spec(
        cls, name: str, path: "Sequence[str] | None" = None, target: "ModuleType | None" = None
    ) -> "ModuleSpec | None":
        if name != "qcengine":
            return None
        for finder in sys.meta_path[sys.meta_path.index(cls) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if spec.loader is not None:
                    spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    def __init__(self, loader: "Any") -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._loader, name)

    def exec_module(self, module: "Any") -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        if _Finder in sys.meta_path:
            sys.meta_path.remove(_Finder)
        _register()
