"""Psi4's orbital and auxiliary bases as plain data."""

from contextlib import redirect_stdout
from functools import cache
from io import StringIO
from typing import Any

import numpy as np
from psi4 import core
from psi4.driver import qcdb

from ..._gaussians.shells import Basis, Shell
from ..._nonlocal.fitted_density import CoulombFit
from ..._nonlocal.loose_electrons import Tails
from ..._nonlocal.summation.fitting_basis import extended, trimmed
from ..._support.arrays import Floats

_KEY = "DF_BASIS_LPBEVVV"
_DEFAULT_FITTING_BASIS = "def2-universal-jkfit"


def converted(basis: Any) -> Basis:
    molecule = basis.molecule()
    atoms: list[list[Shell]] = [[] for _ in range(molecule.natom())]
    for index in range(basis.nshell()):
        shell = basis.shell(index)
        primitives = range(shell.nprimitive)
        atoms[basis.shell_to_center(index)].append(
            Shell(shell.am, tuple(map(shell.exp, primitives)), tuple(map(shell.coef, primitives)))
        )
    return Basis(np.array(molecule.geometry()), atoms, bool(basis.has_puream()))


def atomic_numbers(molecule: Any) -> list[int]:
    """The atomic numbers of the elements, also for ghosts and for atoms with an ECP."""
    return [int(molecule.true_atomic_number(atom)) for atom in range(molecule.natom())]


def lone_atom(number: int) -> Any:
    return core.Molecule.from_arrays(geom=[0.0, 0.0, 0.0], elez=[number], fix_symmetry="c1")


def fitting_basis(molecule: Any, name: str, tails: Tails) -> tuple[Basis, str]:
    """The named basis, or the default one, with diffuse shells added, and its description."""
    numbers = atomic_numbers(molecule)
    if name:
        base = _loaded(molecule, name)
        atoms = [extended(shells, n, tails.get(n, 0.0)) for shells, n in zip(base.atoms, numbers, strict=True)]
        return Basis(base.centres, atoms, base.pure), f"{name.upper()} + DIFFUSE"
    basis = Basis(
        np.array(molecule.geometry()), [_default_shells(number, tails.get(number, 0.0)) for number in numbers]
    )
    return basis, f"TRIMMED {_DEFAULT_FITTING_BASIS.upper()} + DIFFUSE"


def coulomb_fit(orbital_basis: Any) -> CoulombFit:
    """The fit to the auxiliary basis that Psi4's density-fitted SCF has or would have."""
    try:
        auxiliary = core.BasisSet.build(
            orbital_basis.molecule(),
            "DF_BASIS_SCF",
            core.get_option("SCF", "DF_BASIS_SCF"),
            "JKFIT",
            core.get_global_option("BASIS"),
            puream=orbital_basis.has_puream(),
            quiet=True,
        )
    except qcdb.BasisSetNotFound:
        raise ValueError(
            "The fitted density needs Psi4's auxiliary basis, which is unknown or lacks an element. "
            "Set DF_BASIS_SCF to one that has them all, or LPBEVVV_DENSITY to exact."
        ) from None

    def integrals() -> tuple[Floats, Floats]:
        helper, unit = core.MintsHelper(orbital_basis), core.BasisSet.zero_ao_basis_set()
        metric = np.array(helper.ao_eri(auxiliary, unit, auxiliary, unit))
        three_centre = helper.ao_eri(auxiliary, unit, orbital_basis, orbital_basis).np  # A view: it is large.
        return metric.reshape(auxiliary.nbf(), -1), three_centre.reshape(auxiliary.nbf(), -1)

    return CoulombFit(converted(auxiliary), integrals, str(auxiliary.blend()))


@cache
def _default_shells(number: int, tail: float) -> tuple[Shell, ...]:
    return extended(trimmed(_loaded(lone_atom(number), _DEFAULT_FITTING_BASIS).shells, number), number, tail)


def _loaded(molecule: Any, name: str) -> Basis:
    target = name.upper() if name.upper() in qcdb.libmintsbasisset.basishorde else name
    try:
        with redirect_stdout(StringIO()):  # Psi4's error prints itself, and the job may well go on without the basis.
            return converted(core.BasisSet.build(molecule, _KEY, target, "JKFIT", target, quiet=True))
    except qcdb.BasisSetNotFound:
        lacking = sorted({molecule.symbol(atom).title() for atom in range(molecule.natom())})
        raise ValueError(
            f"The auxiliary basis {name!r} is unknown, or lacks one of the elements {', '.join(lacking)}. "
            f"Set {_KEY} to a basis that has them, or LPBEVVV_ALGORITHM to fmm, which needs none."
        ) from None
