"""The response of a solvent or of a polarisable embedding: the potential that a change in the density induces.

It answers to the total density, as the Coulomb matrix does. Psi4's own products give each spin of UKS only its own
reaction field, and give one to a triplet, which moves no charge.
"""

from collections.abc import Callable
from typing import Any

from psi4 import core

Reaction = Callable[[Any], Any]
"""From Psi4's matrix of a change in the density to that of the potential."""

KNOWN = ("PCM", "DDX", "PE")


def static_reactions(wavefunction: Any) -> list[Reaction]:
    """The SCF's reactions, in which all of the solvent follows. Psi4 registers none before its SCF ends."""
    reactions: dict[str, Reaction] = {
        "PCM": lambda change: wavefunction.get_PCM().compute_PCM_terms(change, core.PCM.CalcType.EleOnly)[1],
        "DDX": lambda change: wavefunction.ddx.get_solvation_contributions(change, elec_only=True)[1],
        "PE": lambda change: wavefunction.pe_state.get_pe_contribution(change, elec_only=True)[1],
    }
    return [reaction for name, reaction in reactions.items() if core.get_option("SCF", name)]
