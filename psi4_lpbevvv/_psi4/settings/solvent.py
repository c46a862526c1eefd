"""Our solvent for one of Psi4's molecules, and what is refused with it."""

import re
from typing import Any

import numpy as np
import qcelemental
from psi4 import ValidationError, core

from ..._solvent.solvents import Solvent
from ..._support.arrays import Floats
from ..system import continuum, grids
from . import options

_ELEMENTS = {symbol.upper() for symbol in qcelemental.periodictable.E}


def sphere_radii(solvent: Solvent | None, molecule: Any) -> Floats:
    """The radius of each atom's sphere, in bohr. A ghost has none, so that it changes only the basis."""
    atoms = range(molecule.natom())
    if solvent is None:
        return np.zeros(len(atoms))
    _refuse_other_surroundings(molecule)
    for name in solvent.radii:
        if re.split(r"[\d_]", name)[0] not in _ELEMENTS:
            raise ValidationError(
                f"psi4_lpbevvv: {name.title()} in LPBEVVV_SOLVENT_RADII is no element or label of one."
            )
    radii = solvent.radii_of([molecule.symbol(atom) for atom in atoms], [molecule.label(atom) for atom in atoms])
    radii[[molecule.Z(atom) == 0 for atom in atoms]] = 0.0
    if (radii[grids.images_of_atoms(molecule)] != radii).any():
        raise ValidationError(
            f"psi4_lpbevvv: LPBEVVV_SOLVENT_RADII breaks the molecule's symmetry, {molecule.schoenflies_symbol()}. "
            "Add 'symmetry c1' to the molecule."
        )
    return radii


def refuse_for_method_of_psi4(name: object) -> None:
    """Psi4's own methods know nothing of the option, and would run in a vacuum."""
    if options.solvent():
        raise ValidationError(
            f"psi4_lpbevvv: LPBEVVV_SOLVENT is set, but {name!r} is not one of the plugin's methods, and would run "
            "in a vacuum. Set it to none, or take a method such as lpbevvv or wb97m-v-fast."
        )


def _refuse_other_surroundings(molecule: Any) -> None:
    if continuum.is_on():
        raise ValidationError(
            "psi4_lpbevvv: LPBEVVV_SOLVENT and Psi4's PCM or DDX would count the solvent twice. Switch Psi4's off."
        )
    if core.get_option("SCF", "PE") or hasattr(molecule, "EFP"):
        raise ValidationError(
            "psi4_lpbevvv: LPBEVVV_SOLVENT would fill the place of the fragments of PE or EFP, and would not feel "
            "them. Use one or the other."
        )
