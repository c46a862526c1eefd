"""Adding the plugin to Psi4 once Psi4 is imported. To import Psi4 ourselves would leave another host one thread."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Any


def register_with_psi4() -> None:
    if "psi4" in sys.modules:
        _register(sys.modules["psi4"])
    else:
        sys.meta_path.insert(0, _Finder())


def _register(psi4: Any) -> None:
    if hasattr(psi4, "core") and getattr(psi4, "__spec__", None):  # Not a stand-in, or a folder of that name.
        import_module("._psi4", __package__)


class _Finder:
    """Has the other finders locate Psi4, and then stands in for its loader."""

    _loader: Any = None
    _is_searching = False

    def find_spec(self, name: str, _path: Any = None, _target: Any = None) -> ModuleSpec | None:
        if name != "psi4" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            self._loader, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        sys.meta_path.remove(self)
        _register(module)
