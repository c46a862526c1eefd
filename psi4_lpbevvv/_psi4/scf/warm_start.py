"""Starting each displaced SCF of a finite difference from the orbitals of the reference, which Psi4 runs first.

A displacement usually lowers the point group. So the occupied space is carried as a projector over the basis functions,
made orthonormal by Löwdin's method.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from psi4 import core

from ..._support.arrays import Floats
from ..system.matrices import in_symmetry_blocks, occupied_orbitals, spins
from .guess import starts_in_small_basis

_NEAR = 0.2  # In bohr. A fragment elsewhere is another system.


@dataclass
class Reference:
    """A converged SCF, and the shift and the change in the projectors of the last one that started from it."""

    wavefunction: Any
    projectors: Floats
    last: tuple[Floats, Floats] | None = None


_references: ContextVar[list[Reference] | None] = ContextVar("references", default=None)


@contextmanager
def series() -> Iterator[list[Reference]]:
    """Within this, the first SCF of each system is the reference of the later ones."""
    token = _references.set(found := list[Reference]())
    try:
        yield found
    finally:
        _references.reset(token)


def give_guess(wavefunction: Any, arguments: dict[str, Any]) -> bool:
    """Give a wavefunction the orbitals of its reference as a guess, if it has one. Say whether that was done."""
    reference = _reference_of(wavefunction)
    if reference is None or keeps_its_own_guess(arguments):
        return False
    projectors, shift = reference.projectors, _shift(wavefunction, reference)
    if reference.last:
        earlier, change = reference.last
        if np.allclose(shift, (ratio := np.vdot(shift, earlier) / np.vdot(earlier, earlier)) * earlier, atol=1e-7):
            projectors = projectors + ratio * change
    return give_projectors(wavefunction, projectors, (reference.wavefunction.nalpha(), reference.wavefunction.nbeta()))


def projectors_of(wavefunction: Any) -> Floats:
    """Onto the occupied space of each spin, (spin, function, function)."""
    root = _power_of_overlap(wavefunction, 0.5)
    return np.array([(own := root @ orbitals) @ own.T for orbitals in occupied_orbitals(wavefunction)])


def give_projectors(wavefunction: Any, projectors: Floats, counts: tuple[int, int]) -> bool:
    """Make their spaces the guess, if they hold so many orbitals. They need be projectors only nearly."""
    inverse_root, guesses = in_symmetry_blocks(wavefunction, _power_of_overlap(wavefunction, -0.5)).nph, []
    for projector, count in zip(projectors, counts, strict=False):
        irreps = [np.linalg.eigh(block) for block in in_symmetry_blocks(wavefunction, projector).nph]
        blocks = [root @ vectors[:, values > 0.5] for root, (values, vectors) in zip(inverse_root, irreps, strict=True)]
        if sum(block.shape[1] for block in blocks) != count:
            return False
        guesses.append(core.Matrix("Guess", wavefunction.nsopi(), core.Dimension([b.shape[1] for b in blocks])))
        for target, block in zip(guesses[-1].nph, blocks, strict=True):
            target[...] = block
    wavefunction.guess_Ca(guesses[0])
    wavefunction.guess_Cb(guesses[-1])
    return True


def start_mom(wavefunction: Any) -> None:
    """Have MOM hold the guess from the first Fock matrix on. It can follow only canonical orbitals."""
    start, iteration = core.get_option("SCF", "MOM_START"), wavefunction.iteration_
    if not start or wavefunction.MOM_performed_:
        return
    for spin, filled in zip(spins(wavefunction), (wavefunction.nalphapi(), wavefunction.nbetapi()), strict=False):
        arrays = (getattr(wavefunction, name + spin)().nph for name in ("F", "C", "epsilon_"))
        for fock, orbitals, levels, count in zip(*arrays, filled.to_tuple(), strict=True):
            if count:
                orbitals[:, :count] = (own := orbitals[:, :count]) @ np.linalg.eigh(own.T @ fock @ own)[1]
            levels[:] = np.arange(len(levels)) >= count  # Psi4 fills the lowest before MOM starts.
    wavefunction.iteration_ = start
    wavefunction.find_occupation()
    wavefunction.iteration_ = iteration


def remember(wavefunction: Any) -> None:
    """Note the orbitals of a finished SCF, as a reference or as the last displacement from one."""
    if (references := _references.get()) is None:
        return
    projectors, reference = projectors_of(wavefunction), _reference_of(wavefunction)
    if reference is None:
        references.append(Reference(wavefunction, projectors))
    elif (shift := _shift(wavefunction, reference)).any():
        reference.last = shift, projectors - reference.projectors


def with_orbitals(results: Any, keeping_symmetry: bool) -> Any:
    """Psi4's finite differences return a wavefunction that has only variables. This gives them to the reference's.

    In a solvent that one is in C1. It must then wait until the modes have their irreps.
    """
    if not isinstance(results, tuple) or (converged := getattr(results[1], "lpbevvv_reference", None)) is None:
        return results
    (value, empty), ours = results, converged.molecule()
    is_lower = ours.point_group().bits() != empty.molecule().point_group().bits()
    if (is_lower and keeping_symmetry) or not np.allclose(ours.geometry().np, empty.molecule().geometry().np):
        return results
    for name, variable in empty.variables().items():
        converged.set_variable(name, variable)
    if hasattr(empty, "frequency_analysis"):
        converged.frequency_analysis = empty.frequency_analysis
    return value, converged


def keeps_its_own_guess(arguments: dict[str, Any]) -> bool:
    """An optimiser asks for READ. FRAC changes the occupations on the way, so it must start where it always does.

    A damped SCF keeps an error of first order, which cancels between two displacements only if they start alike.
    """
    guess = str(core.get_option("SCF", "GUESS")).upper()
    is_chosen = core.has_global_option_changed("GUESS") and core.get_global_option("GUESS") not in ("AUTO", "READ")
    is_chosen |= guess not in ("AUTO", "READ", "SAD", "CORE")  # Psi4's driver turns AUTO into one of the last two.
    has_a_path = any(core.get_option("SCF", name) for name in ("FRAC_START", "DAMPING_PERCENTAGE"))
    return is_chosen or has_a_path or starts_in_small_basis() or "restart_file" in arguments


def _reference_of(wavefunction: Any) -> Reference | None:
    for reference in _references.get() or ():
        if (
            system_of(reference.wavefunction) == system_of(wavefunction)
            and np.abs(_shift(wavefunction, reference)).max() < _NEAR
        ):
            return reference
    return None


def system_of(wavefunction: Any) -> tuple[object, ...]:
    molecule, basis = wavefunction.molecule(), wavefunction.basisset()
    nuclei = [(molecule.label(atom), molecule.Z(atom)) for atom in range(molecule.natom())]
    state = molecule.molecular_charge(), molecule.multiplicity(), type(wavefunction)
    return nuclei, state, basis.name(), basis.nbf(), wavefunction.functional().name()


def _shift(wavefunction: Any, reference: Reference) -> Floats:
    return np.array(wavefunction.molecule().geometry()) - np.array(reference.wavefunction.molecule().geometry())


def _power_of_overlap(wavefunction: Any, power: float) -> Floats:
    values, vectors = np.linalg.eigh(np.array(core.MintsHelper(wavefunction.basisset()).ao_overlap()))
    return (vectors * np.maximum(values, 1e-12) ** power) @ vectors.T  # type: ignore[no-any-return]
