"""Keeping Psi4's DIIS consistent when an exact build corrects the cheap steps before it."""

import sys
from collections.abc import Sequence
from typing import Any

from psi4 import core


def can_amend() -> bool:
    """Psi4 keeps the densities of its entries only for ADIIS and EDIIS, and the latter would need new energies too."""
    stores = getattr(sys.modules.get("psi4.driver.procrouting.diis"), "DIIS", None)
    is_known = all(hasattr(stores, name) for name in ("load_quantity", "build_entry"))
    return is_known and core.get_option("SCF", "SCF_INITIAL_ACCELERATOR") == "ADIIS"


def amend(wavefunction: Any, changes: Sequence[Any], count: int) -> None:
    """Add a matrix for each spin to the latest `count` stored Fock matrices, and its commutator to their errors."""
    diis = wavefunction.diis_manager_ if wavefunction.initialized_diis_manager_ else None
    if diis is None or not {"error", "densities"} <= diis.template.keys():
        return
    for age in range(min(count, len(diis.stored_vectors))):
        index = (diis.iter_num - age) % diis.max_vecs  # With ADIIS, a new entry replaces the oldest.
        entry = {
            name: [diis.load_quantity(name, index, spin) for spin in range(len(changes))] for name in diis.template
        }
        for spin, change in enumerate(changes):
            entry["target"][spin].add(change)
            entry["error"][spin].add(wavefunction.form_FDSmSDF(change, entry["densities"][spin]))
        diis.stored_vectors[index] = diis.build_entry(entry, index)
    diis.cached_dot_products.clear()


def discard(wavefunction: Any) -> None:
    """The error of an SCF that did not converge keeps its wavefunction, whose open file the next SCF would need."""
    if wavefunction.initialized_diis_manager_:
        wavefunction.diis_manager_.delete_diis_file()
        wavefunction.initialized_diis_manager_ = False
