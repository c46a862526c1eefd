"""A copy of a wavefunction's molecule and bases whose atoms can be moved, for differences at a fixed density."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from psi4 import core

from ..._support.arrays import Floats
from . import ghosts, output, surroundings


class Movable:
    """The `molecule` has no symmetry. Its `bases` are the orbital one, and that of a relativistic Hamiltonian."""

    def __init__(self, wavefunction: Any) -> None:
        self.molecule = wavefunction.molecule().clone()
        surroundings.hold_in_frame(self.molecule, np.array(wavefunction.molecule().geometry()))
        core.prepare_options_for_module("SCF")
        name, uncontracted = core.get_global_option("BASIS"), core.get_option("SCF", "BASIS_RELATIVISTIC")
        requests: list[tuple[str, ...]] = [("ORBITAL", name)]
        if core.get_option("SCF", "RELATIVISTIC") != "NO":
            requests.append(("BASIS_RELATIVISTIC", uncontracted, "DECON", name))
        pure = wavefunction.basisset().has_puream()
        with output.silenced(), ghosts.without_ecps():
            self.bases = [core.BasisSet.build(self.molecule, *request, puream=pure, quiet=True) for request in requests]

    @contextmanager
    def displaced(self, atom: int, axis: int, length: float) -> Iterator[None]:
        self._move(atom, length * np.eye(3)[axis])
        yield
        self._move(atom, -length * np.eye(3)[axis])

    def _move(self, atom: int, shift: Floats) -> None:
        moved = np.array(self.molecule.geometry())
        moved[atom] += shift
        self.molecule.set_geometry(core.Matrix.from_array(moved))
        for basis in self.bases:
            basis.molecule().set_geometry(core.Matrix.from_array(moved))  # Beside a ghost, that may be a twin.
            basis.move_atom(atom, core.Vector3(*shift))
