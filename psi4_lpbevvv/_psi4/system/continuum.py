"""Psi4's two continuum solvents, PCM and ddX, without the faults that would spoil an energy or a derivative."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from tempfile import TemporaryFile
from types import SimpleNamespace
from typing import Any

import numpy as np
from psi4 import ValidationError, core
from psi4.driver import p4util
from psi4.driver.procrouting import solvent

from .bases import atomic_numbers
from .seams import replaced, wrapped

_STANDARD_ERROR = 2
_BREAKS_GAUSS, _IS_INDEFINITE = "Gauss' theorem", "not positive-definite"  # In PCMSolver's words.
_ANCHORS = 1e4 * np.array([[3.0, 0.0, 0.0], [-3.0, 0.0, 0.0], [0.0, 2.0, 0.0], [0.0, -2.0, 0.0]])  # In bohr.
_SOLUTE_SPHERICAL_POINTS = 590  # With ddX's own 110, the degenerate modes of ammonia split.
_typed_units = ContextVar("units in which the molecule was typed", default="")


def is_on() -> bool:
    return bool(core.get_option("SCF", "PCM") or core.get_option("SCF", "DDX"))


def refusal(cause: str) -> Exception:
    return ValidationError(f"psi4_lpbevvv: {cause}. Switch PCM and DDX off, and set LPBEVVV_SOLVENT, which is smooth.")  # type: ignore[no-any-return]


def units_of(molecule: Any) -> str:
    """The units that DDX_RADII and DDX_SOLVENT_KAPPA are in."""
    return _typed_units.get() or str(molecule.units())


@contextmanager
def in_units(units: str) -> Iterator[None]:
    """Psi4 gives displaced molecules and fragments in bohr, and would then read ddX's lengths in bohr too."""
    token = _typed_units.set(units)
    try:
        yield
    finally:
        _typed_units.reset(token)


def present_options() -> Any:
    """Psi4's record of the options of the solvent that is on. Its restore() puts them in force again."""
    modules = [module for module in ("PCM", "DDX") if core.get_option("SCF", module)]
    names = core.get_global_option_list() if modules else ()
    return p4util.OptionsState(*([module, name] for module in modules for name in names if _is_of(module, name)))


def _is_of(module: str, name: str) -> bool:
    return name != module and name.startswith(module) and core.option_exists_in_module(module, name)


@contextmanager
def mended(for_gradient: bool) -> Iterator[None]:
    """Within this, a solvent that Psi4 sets up is sound, or is refused."""
    with ExitStack() as stack:
        if core.get_option("SCF", "PCM"):
            stack.enter_context(wrapped(core.PCM, "__init__", partial(_checked_cavity, for_gradient)))
        if core.get_option("SCF", "DDX") and hasattr(solvent, "ddx"):
            stack.enter_context(wrapped(solvent.ddx, "get_ddx_options", _ddx_options))
            stack.enter_context(wrapped(solvent.ddx.DdxInterface, "__init__", _with_held_grid))
        yield


def _checked_cavity(for_gradient: bool, set_up: Callable[..., None], *arguments: Any) -> None:
    """PCMSolver tests its cavity, but reports a failure only on the console, and goes on."""
    with TemporaryFile("w+", errors="replace") as console:
        with _standard_error_to(console.fileno()):
            set_up(*arguments)
        console.seek(0)
        complaints = console.read()
    if _BREAKS_GAUSS in complaints:
        raise refusal("PCM's cavity breaks Gauss's theorem, so its charges and its energy would be wrong")
    if _IS_INDEFINITE in complaints and for_gradient:
        raise refusal("the matrix of PCM's cavity is not positive definite, so the energy is rough and has no slope")
    sys.stderr.write(complaints)


@contextmanager
def _standard_error_to(descriptor: int) -> Iterator[None]:
    original = os.dup(_STANDARD_ERROR)
    os.dup2(descriptor, _STANDARD_ERROR)
    try:
        yield
    finally:
        os.dup2(original, _STANDARD_ERROR)
        os.close(original)


def _ddx_options(original: Callable[[Any], dict[str, Any]], molecule: Any) -> dict[str, Any]:
    as_typed = SimpleNamespace(
        units=lambda: units_of(molecule), natom=molecule.natom, label=molecule.label, geometry=molecule.geometry
    )
    found = original(as_typed)
    if not core.has_option_changed("DDX", "DDX_SOLUTE_SPHERICAL_POINTS"):
        found["grid"]["DFT_SPHERICAL_POINTS"] = _SOLUTE_SPHERICAL_POINTS
    return found


def _with_held_grid(set_up: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
    """ddX integrates the solute on a grid that turns with the principal axes, and so jumps near a symmetric top.

    Four far atoms hold those axes still. No basis function reaches them, so Psi4 drops their points.
    """
    build = core.DFTGrid.build

    def held(molecule: Any, basis: Any, numbers: dict[str, int], schemes: dict[str, str]) -> Any:
        geometry = np.array(molecule.geometry())
        anchored = core.Molecule.from_arrays(
            geom=np.vstack([geometry, geometry.mean(axis=0) + _ANCHORS]).ravel(),
            elez=atomic_numbers(molecule) + len(_ANCHORS) * [1],
            units="Bohr",
            fix_com=True,
            fix_orientation=True,
            fix_symmetry="c1",
        )
        return build(anchored, basis, numbers, schemes)

    with replaced(core.DFTGrid, "build", staticmethod(held)):
        set_up(*arguments, **keywords)
