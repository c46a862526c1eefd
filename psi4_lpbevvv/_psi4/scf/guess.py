"""The start of an SCF: from SAD, or from earlier orbitals, as in every step of an optimisation after the first."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from psi4 import core

from ..settings import options
from ..system import overrides
from ..system.matrices import for_each_spin

_NOISE, _SPLITTING = 1e-11, 1e-8  # In Eh. Both are far below what changes an SCF's path.
_from_a_recipe: set[str] = set()  # The molecules whose stored orbitals came from an SCF that was _follows_recipe().


def note_stored_orbitals(molecule: Any) -> None:
    if _follows_recipe():
        _from_a_recipe.add(molecule.name())
    else:
        _from_a_recipe.discard(molecule.name())


def without_repeating_recipe(molecule: Any) -> AbstractContextManager[None]:
    """For a gradient: a cold start, where the stored orbitals have already had what the options would do to them.

    To mix or to excite them a second time would lead to another state. Psi4's own VV10 functionals start cold too.
    """
    if core.get_option("SCF", "GUESS") != "READ" or not _follows_recipe() or molecule.name() not in _from_a_recipe:
        return nullcontext()
    of_user = core.get_global_option("GUESS")
    return overrides.overridden({"GUESS": "AUTO" if of_user == "READ" else of_user})


@contextmanager
def own_electrons(wavefunction: Any) -> Iterator[None]:
    """Psi4 takes the number of electrons from orbitals that it reads, even from those of another charge."""
    wanted = wavefunction.nalpha() + wavefunction.nbeta()
    yield
    if wavefunction.iteration_ < 0 and wavefunction.nalpha() + wavefunction.nbeta() != wanted:
        wavefunction.reset_occ_ = True


def align_degenerate_orbitals(wavefunction: Any) -> None:
    """Split the functions of each shell in the Fock matrices of the SAD guess, in C1.

    Otherwise our noise would set the open π orbital of OH at a random angle, from which it creeps round the grid.
    """
    if wavefunction.nirrep() > 1:
        return
    basis = wavefunction.basisset()
    places = np.concatenate([np.arange(basis.shell(shell).nfunction) for shell in range(basis.nshell())])
    for fock in for_each_spin(wavefunction, "F"):
        fock.np[np.abs(fock.np) < _NOISE] = 0.0
        fock.np[np.diag_indices(len(places))] += _SPLITTING * places


def starts_in_small_basis() -> bool:
    return str(core.get_option("SCF", "BASIS_GUESS")).upper() not in ("FALSE", "NO", "OFF", "0", "")


def _follows_recipe() -> bool:
    """Whether the options change the guess or the state on the way, or run further SCFs that must not read a guess."""
    properties = [name.upper() for name in core.get_option("SCF", "SCF_PROPERTIES")]
    changes_state = core.get_option("SCF", "GUESS_MIX") or options.mom_excites()
    return changes_state or starts_in_small_basis() or "MBIS_VOLUME_RATIOS" in properties
