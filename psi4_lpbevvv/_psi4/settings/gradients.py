"""When the analytic gradient is known to be right.

Psi4 takes finite differences for every VV10 functional, which is right in any setting. Its analytic SCF gradient,
to which we add, leaves some terms out without a word. So this module lists what is safe, and anything else, an
option of a later Psi4 included, gets finite differences. Each function returns the reason for that, or None.
"""

import operator
import re
from typing import Any

from psi4 import ValidationError, core
from psi4.driver import p4util
from psi4.driver.procrouting import proc

from ..system import overrides
from . import options
from .methods import Method


def _any_of(names: str) -> re.Pattern[str]:
    return re.compile("|".join(names.split()))


# Safe at any value: they choose the state, the way to it, the basis, the functional, the accuracy or the output,
# or are read only by other methods or under one of the switches below.
_SAFE_OPTIONS = _any_of(
    """
    REFERENCE DOCC SOCC MOM_(START|OCC|VIR) STABILITY_ANALYSIS FOLLOW_STEP_(SCALE|INCREMENT) MAX_ATTEMPTS
    GUESS GUESS_(MIX|PERSIST) (DF_)?BASIS_GUESS DF_SCF_GUESS SAPGAU_BASIS DF_BASIS_SAD SAD_.* FRAC_LOAD
    MAXITER FAIL_ON_MAXITER DIE_IF_NOT_CONVERGED [ED]_CONVERGENCE DAMPING_(PERCENTAGE|CONVERGENCE) DIIS DIIS_.*
    SOSCF SOSCF_.* LEVEL_SHIFT LEVEL_SHIFT_CUTOFF SCF_INITIAL_.* INCFOCK INCFOCK_.* ORBITAL_OPTIMIZER_PACKAGE OOO_.*
    BASIS PUREAM DF_BASIS_SCF S_ORTHOGONALIZATION S_TOLERANCE S_CHOLESKY_TOLERANCE PARENT_SYMMETRY
    SCF_SUBTYPE SCREENING PK_.* MAX_MEM_BUF SAVE_JK SCF_MEM_SAFETY_FACTOR DF_INTS_(NUM_THREADS|IO)
    DF_(METRIC|THETA|DOMAINS|BUMP_R[01]) PROCESS_GRID TILE_SZ DISTRIBUTED_MATRIX PARALLEL NUM_GPUS
    DFT_(OMEGA|ALPHA|OMEGA_C|ALPHA_C) (DFT|NL)_DISPERSION_PARAMETERS DFT_VV10_(B|C|RADIAL_POINTS|SPHERICAL_POINTS)
    DFT_(RADIAL|SPHERICAL)_(POINTS|SCHEME) DFT_NUCLEAR_SCHEME DFT_BS_RADIUS_ALPHA DFT_BLOCK_.*
    DFT_PRUNING_ALPHA DFT_(BASIS|WEIGHTS|DENSITY)_TOLERANCE DFT_REMOVE_DISTANT_POINTS DFT_(V2|VV10)_RHO_CUTOFF
    PCM DDX EXTERN EXTERNAL_POTENTIAL_SYMMETRY PERTURB_(H|DIPOLE|MAGNITUDE)
    PRINT PRINT_.* DEBUG BENCH MAT_NUM_COLUMN_PRINT WRITER_FILE_LABEL MOLDEN_.* ORBITALS_WRITE UHF_NOONS
    (SCF_)?PROPERTIES PROPERTIES_ORIGIN CUBEPROP_.* CUBIC_.* MBIS_.* MAX_RADIAL_MOMENT LOCAL_(CONVERGENCE|MAXITER)
    TDSCF_.* SOLVER_.* WFN DERTYPE QC_MODULE (MP2|MP|CC|CI)_TYPE DF_BASIS_CC LS_THC_.* LITERAL_CFOUR QCHF SAPT
    FREEZE_CORE FREEZE_CORE_POLICY (NUM_)?FROZEN_[DU]OCC RESTRICTED_[DU]OCC ACTIVE RAS[1-4]
    FRAC_(OCC|VAL|DIIS|RENORMALIZE) DFT_GRAC_(ALPHA|BETA|[XC]_FUNC) BASIS_RELATIVISTIC DKH_ORDER ZORA_.*
    CHOLESKY_TOLERANCE COSX_.* SNLINK_.* LINK_INTS_TOLERANCE RADIUS THICKNESS (R|THETA|PHI)_POINTS
    """
)

# Safe at these values only.
_SAFE_VALUES: options.SafeValues = {
    "SCF_TYPE": lambda kind: kind in ("DF", "MEM_DF", "DISK_DF", "PK", "DIRECT", "OUT_OF_CORE"),
    "INTEGRAL_PACKAGE": lambda package: package == "LIBINT2",
    "RELATIVISTIC": lambda hamiltonian: hamiltonian in ("NO", "X2C", "DKH"),
    "PERTURB_WITH": lambda field: field == "DIPOLE" or not core.get_option("SCF", "PERTURB_H"),
    "INTS_TOLERANCE": lambda threshold: threshold <= 1e-8,
    "DF_FITTING_CONDITION": lambda threshold: threshold <= 1e-10,
    "DFT_GRID_NAME": lambda grid: grid in ("", "SG1"),  # On SG0, Psi4's gradient of water is off by 0.09.
    # With P_SLATER it is off by 1e-4 for HCl, however fine the grid.
    "DFT_PRUNING_SCHEME": lambda scheme: scheme in ("NONE", "FLAT", "ROBUST", "TREUTLER"),
    **dict.fromkeys(("FRAC_START", "DFT_GRAC_SHIFT", "DFT_VV10_POSTSCF", "SAVE_UHF_NOS", "WCOMBINE"), operator.not_),
    **dict.fromkeys(("PE", "ONEPOT_GRID_READ", "BRIANQC_ENABLE", "USE_CUEST"), operator.not_),
}

# What Psi4's drivers take for themselves and pass on, and what its SCF takes without a change of Hamiltonian.
_SAFE_ARGUMENTS = _any_of(
    r"""
    molecule ref_wfn dft_functional basis engine banner do_timer use_c1 write_orbitals scf_do_properties
    restart_file dertype return_(wfn|history|total_data|plan) name func label ptype mode linkage verbose quiet mdi
    bypass_scf pos
    opt_(iter|func) optimizer_keywords hessian_with freq_dertype irrep project_(rot|trans) ref_gradient findif_.*
    bsse_type max_nbody levels supersystem_ie_only embedding_charges charge_(method|type)
    cbs_.* cbsmeta (scf|corl|delta\d?)_(wfn|wfn_lesser|basis|scheme|alpha|options) db_.*
    """
)


def obstacle_in_options(method: Method) -> str | None:
    """The obstacle among all options, at the start of a job. Later on, Psi4 has set options itself."""
    if name := unlisted_option():
        return f"the analytic gradient is not known to be right with the option {name}"
    return obstacle_in_values(method)


def unlisted_option() -> str | None:
    """An SCF option that has been set and that is in neither list, such as one of a later Psi4."""
    unlisted = (name for name in options.of_scf() if name not in _SAFE_VALUES and not _SAFE_OPTIONS.fullmatch(name))
    return next(filter(overrides.changed, unlisted), None)


def obstacle_in_values(method: Method) -> str | None:
    """The obstacle among the options that we know."""
    if core.get_option("SCF", "DFT_VV10_POSTSCF"):
        return "a post-SCF nonlocal term (DFT_VV10_POSTSCF) has no analytic gradient"
    if options.density_is_fitted():
        return "the fitted density (LPBEVVV_DENSITY) has no analytic gradient"
    if method.is_double_hybrid():
        return "Psi4 has no analytic gradient for double hybrids"
    if method.uses_psi4_grid and (cutoff := core.get_option("SCF", "DFT_VV10_RHO_CUTOFF")) > 1e-7:
        return f"the analytic gradient is not known to be right with DFT_VV10_RHO_CUTOFF {cutoff:g}"
    if method.uses_psi4_grid and core.get_option("SCF", "DFT_GRID_NAME") == "SG1":
        return "on the grid SG1, Psi4's analytic gradient is up to 1e-4 from its finite differences"
    if _grid_is_fixed_and_coarse():
        scheme = core.get_option("SCF", "DFT_NUCLEAR_SCHEME")
        return f"with DFT_NUCLEAR_SCHEME {scheme} the analytic gradient needs a VV10 grid of at least 50 x 146"
    setting = options.first_unsafe(_SAFE_VALUES)
    return setting and f"the analytic gradient is not known to be right with {setting}"


def obstacle_in_arguments(arguments: dict[str, Any]) -> str | None:
    """`arguments` are the keywords that Psi4's driver gives to a procedure, the molecule among them."""
    for name, value in arguments.items():
        if name == "external_potentials":
            if value is not None and not _are_charges(value):
                return "Psi4's analytic gradient knows of no external potential but charges"
        elif not _SAFE_ARGUMENTS.fullmatch(name):
            return f"the analytic gradient is not known to be right with the argument {name!r}"
    if hasattr(arguments.get("molecule"), "EFP"):
        return "Psi4's analytic gradient leaves out effective fragment potentials"
    return None


def obstacle_in_wavefunction(wavefunction: Any) -> str | None:
    """What shows only once the SCF has run."""
    fitted = not core.has_global_option_changed("SCF_TYPE") or "DF" in core.get_global_option("SCF_TYPE")
    if fitted and wavefunction.nbeta() == 0:
        return "Psi4's density-fitted gradient crashes on a system without beta electrons"
    momentum = wavefunction.basisset().max_am()
    if fitted:
        momentum = max(momentum, wavefunction.get_basisset("DF_BASIS_SCF").max_am())
    if not _differentiates_integrals(momentum, fitted):
        return f"this Psi4 has no derivative integrals for the basis functions of angular momentum {momentum}"
    threshold = core.get_option("SCF", "S_TOLERANCE")
    if wavefunction.nmo() < wavefunction.nso() and threshold > 1e-7:
        return f"the analytic gradient ignores that S_TOLERANCE {threshold:g} has removed basis functions"
    return None


def _differentiates_integrals(momentum: int, fitted: bool) -> bool:
    """Whether Psi4's Libint was built with first derivatives of two-electron integrals up to this momentum."""
    of_values, of_slopes, *_ = p4util.libint2_configuration()["eri3" if fitted else "eri"]
    return of_values is None or momentum <= (of_slopes or -1)  # Some builds do not tell.


def _grid_is_fixed_and_coarse() -> bool:
    """We differentiate only Becke's partitions. For water, holding another fixed errs by 1e-6, or 3e-5 on 25 x 50."""
    radial, spherical = (core.get_option("SCF", f"DFT_VV10_{kind}_POINTS") for kind in ("RADIAL", "SPHERICAL"))
    follows_nuclei = core.get_option("SCF", "DFT_NUCLEAR_SCHEME") in ("TREUTLER", "BECKE", "NAIVE")
    return not follows_nuclei and (radial < 50 or spherical < 146)


def _are_charges(potentials: Any) -> bool:
    """Whether these are point charges and Gaussian ones, and no matrix."""
    try:
        return all(
            part.keys() <= {"points", "diffuse"} for part in proc.validate_external_potential(potentials).values()
        )
    except ValidationError:
        return False
