"""The settings in which response is known to be right. Any other is refused, with its cause and its way out.

One list serves every way in. It is held against the options before a job starts, and against those that the SCF had
when the way starts from a wavefunction.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from psi4 import ValidationError, core
from psi4.driver.procrouting.response import scf_response

from . import gradients, options
from .methods import Method, superfunctional


@dataclass(frozen=True)
class Calculation:
    """Something that needs response.

    An `observable` belongs to the whole functional, the rest to the SCF alone. A `symmetric` request needs only the
    symmetric part of the exchange matrix.
    """

    name: str
    observable: bool = False
    symmetric: bool = True


CPHF = Calculation("CPHF", observable=True)
TDDFT = Calculation("TDDFT", observable=True, symmetric=False)
STABILITY = Calculation("Stability analysis")
PRODUCTS = Calculation("The orbital Hessian")
SEPARATE_PRODUCTS = Calculation("The orbital Hessian with separate exchange", symmetric=False)
SOSCF = Calculation("SOSCF")

_RESTRICTED, _UNRESTRICTED = ("RHF", "RKS"), ("UHF", "UKS")
# The values of SCF_TYPE that serve for any exchange, for its symmetric part, and for Coulomb matrices alone.
_FOR_EXCHANGE = ("DF", "MEM_DF", "DISK_DF", "CD", "PK", "DIRECT", "DFDIRJ+COSX")
_FOR_SYMMETRIC_EXCHANGE = (*_FOR_EXCHANGE, "DFDIRJ+SNLINK")
_FOR_COULOMB = (*_FOR_SYMMETRIC_EXCHANGE, "DFDIRJ", "DFDIRJ+LINK")
_FAULTS_OF_INTEGRALS = {
    "OUT_OF_CORE": "Psi4's OUT_OF_CORE integrals take no density of a lower symmetry than the molecule's",
    "DFDIRJ+LINK": "Psi4's LinK has no exchange matrix for a transition density",
    "DFDIRJ+SNLINK": "Psi4's sn-LinK has only the symmetric part of the exchange matrix",
}


@dataclass(frozen=True)
class Conditions:
    """All of an SCF that decides whether it has response. Any other option that we know is right at any value."""

    name: str
    functional: Any
    reference: str
    scf_type: str
    integral_package: str
    density_screening: bool
    combined_exchange: bool
    post_scf: bool
    fractional: bool
    natural_orbitals: bool
    fragment_potentials: bool
    lacks_optical_permittivity: bool
    unlisted_option: str | None

    @classmethod
    def now(cls, method: Method, molecule: Any = None) -> "Conditions":
        solvent = options.solvent()
        return cls(
            name=method.name,
            functional=superfunctional(method, polarised=False),
            reference=core.get_option("SCF", "REFERENCE"),
            scf_type=core.get_global_option("SCF_TYPE"),
            integral_package=core.get_global_option("INTEGRAL_PACKAGE"),
            density_screening=core.get_option("SCF", "SCREENING") == "DENSITY",
            combined_exchange=core.get_option("SCF", "WCOMBINE"),
            post_scf=core.get_option("SCF", "DFT_VV10_POSTSCF"),
            fractional=core.get_option("SCF", "FRAC_START") > 0,
            natural_orbitals=core.get_option("SCF", "SAVE_UHF_NOS"),
            fragment_potentials=hasattr(molecule, "EFP"),
            lacks_optical_permittivity=solvent is not None and solvent.optical is None,
            unlisted_option=gradients.unlisted_option(),
        )

    def require(self, what: Calculation) -> None:
        for cause, way_out in (*self._obstacles_in_method(what), *self._obstacles_in_integrals(what)):
            refuse(what, self.name, cause, way_out)

    def _obstacles_in_method(self, what: Calculation) -> Iterator[tuple[str, str]]:
        if self.reference not in (*_RESTRICTED, *_UNRESTRICTED):
            yield f"it is not known to be right with REFERENCE {self.reference}", "Set it to rks or uks."
        if self.unlisted_option:
            yield f"it is not known to be right with the option {self.unlisted_option}", "Leave that unset."
        if what.observable and self.functional.is_c_hybrid():
            yield "Psi4 has none for double hybrids", "Use a hybrid such as wb97m-v-fast."
        if what.observable and self.post_scf:
            cause = "a term that is added after the SCF has no response, and would be left out"
            yield cause, "Set DFT_VV10_POSTSCF to false."
        if self.fractional:
            yield "Psi4's response takes every orbital to be full or empty", "Set FRAC_START to 0."
        if self.natural_orbitals and self.reference in _UNRESTRICTED and what != STABILITY:
            yield "natural orbitals replace those of the SCF", "Set SAVE_UHF_NOS to false."
        if self.lacks_optical_permittivity and not what.symmetric:
            cause = "an excitation needs the optical permittivity of the solvent, which is given only by its static one"
            yield cause, "Set LPBEVVV_SOLVENT_OPTICAL to the square of its refractive index."
        if self.fragment_potentials:
            yield "Psi4 has no response of effective fragment potentials", "Use PE, or point charges."

    def _obstacles_in_integrals(self, what: Calculation) -> Iterator[tuple[str, str]]:
        allowed: tuple[str, ...] = _FOR_COULOMB
        if self.functional.is_x_hybrid() or self.functional.is_x_lrc():
            allowed = _FOR_SYMMETRIC_EXCHANGE if what.symmetric else _FOR_EXCHANGE
        if self.scf_type not in allowed:
            cause = _FAULTS_OF_INTEGRALS.get(
                self.scf_type, f"it is not known to be right with SCF_TYPE {self.scf_type}"
            )
            yield cause, "Set SCF_TYPE to df, pk or direct."
        if self.density_screening and self.scf_type.startswith("DFDIRJ"):
            cause = f"with {self.scf_type}, Psi4's screening by the density has room for the SCF's densities only"
            yield cause, "Leave SCREENING unset."
        if self.integral_package != "LIBINT2":
            yield f"it is not known to be right with INTEGRAL_PACKAGE {self.integral_package}", "Leave that unset."
        if self.combined_exchange:
            yield "WCOMBINE merges exchange matrices that are needed apart", "Set it to false."


def check_scf(method: Method) -> None:
    """Refuse the options that ask for response during the SCF or at its end."""
    if core.get_option("SCF", "STABILITY_ANALYSIS") != "NONE":
        conditions = Conditions.now(method)
        conditions.require(STABILITY)
        if conditions.reference in _RESTRICTED:
            way_out = "Set REFERENCE to uks, which tests a closed shell against both singlet and triplet rotations."
            refuse(STABILITY, method.name, "Psi4 has none for RKS", way_out)


def check_properties(method: Method, names: Iterable[str], molecule: Any = None) -> None:
    if any(name.upper() in scf_response.property_dicts for name in names):
        Conditions.now(method, molecule).require(CPHF)
        frequencies = core.get_option("CCRESPONSE", "OMEGA")
        if any(not isinstance(frequency, str) and frequency for frequency in frequencies):  # The last may be a unit.
            cause = "Psi4's SCF has only the static response, and would ignore OMEGA"
            refuse(CPHF, method.name, cause, "Leave OMEGA unset, or sum over the states of TDDFT.")


def check_excited_states(method: Method, molecule: Any = None) -> None:
    conditions = Conditions.now(method, molecule)
    conditions.require(TDDFT)
    if sum(core.get_option("SCF", "TDSCF_STATES")) < 1:
        refuse(TDDFT, method.name, "no states are asked for", "Set TDSCF_STATES, for example to [5].")
    if conditions.reference in _UNRESTRICTED and core.get_option("SCF", "TDSCF_TRIPLETS") != "NONE":
        refuse(TDDFT, method.name, "Psi4 has TDSCF_TRIPLETS only for RKS", "Set it to none, or REFERENCE to rks.")


def refuse(what: Calculation, name: str, cause: str, way_out: str) -> NoReturn:
    raise ValidationError(f"psi4_lpbevvv: {what.name} is not possible with {name}: {cause}. {way_out}")
