"""Response over its settings: integrals, reference, symmetry, environment, spin, TDA or RPA, and class of functional.

Psi4's own answers are wrong for several of these. So polarisabilities are held to finite fields, and excitation
energies to the diagonalised products of exact integrals in C1, which test_response.py holds to PySCF.
"""

from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, WATER, nonlocal_grid
from response_jobs import (
    C1,
    by_cphf,
    by_finite_field,
    error,
    excitation_energies,
    start,
    whole_matrices,
    whole_spectrum,
)

pytestmark = pytest.mark.long

# Both sides of each comparison have these grids. 6-31G has no function of the irrep A2.
SMALL = {"dft_radial_points": 25, "dft_spherical_points": 50, **nonlocal_grid(15, 26)}
FUNCTIONALS = {
    "LDA": ("svwn-fast", {"dft_vv10_b": 5.9}),
    "GGA": ("rvv10", {}),
    "hybrid": ("b3lyp-nl-fast", {}),
    "range-separated": ("wb97x-v-fast", {}),
    "meta-GGA": ("r2scan-rvv10", {}),
    "range-separated meta-GGA": ("wb97m-v-fast", {}),
    "no semilocal part": ("scf", {"dft_vv10_b": 5.9}),
}
HARTREE_FOCK = {"name": "exchange-fast", "x_hf": {"alpha": 1.0}, "c_functionals": {}}
WITHOUT_EXCHANGE = ("LDA", "GGA", "meta-GGA")
NOT_RANGE_SEPARATED = (*WITHOUT_EXCHANGE, "hybrid")
FITTED = 1e-4  # The error of the integrals themselves, in an excitation energy.
# Each with its error, and the classes of functional for which it has TDDFT.
INTEGRALS = {
    "pk": ({"scf_type": "pk"}, 1e-7, FUNCTIONALS),
    "direct": ({"scf_type": "direct", "incfock": True}, 1e-7, FUNCTIONALS),
    "screened": ({"scf_type": "direct", "screening": "density"}, 1e-7, FUNCTIONALS),
    "mem_df": ({"scf_type": "mem_df"}, FITTED, FUNCTIONALS),
    "disk_df": ({"scf_type": "disk_df"}, FITTED, FUNCTIONALS),
    "cd": ({"scf_type": "cd", "cholesky_tolerance": 1e-8}, 1e-7, NOT_RANGE_SEPARATED),
    "cosx": ({"scf_type": "dfdirj+cosx", "cosx_maxiter_final": -1}, FITTED, NOT_RANGE_SEPARATED),
    "dfdirj": ({"scf_type": "dfdirj"}, FITTED, WITHOUT_EXCHANGE),
    "link": ({"scf_type": "dfdirj+link"}, FITTED, WITHOUT_EXCHANGE),
    "snlink": ({"scf_type": "dfdirj+snlink"}, FITTED, WITHOUT_EXCHANGE),
}
SHELLS = {"closed": WATER, "open": AMIDOGEN}
IN_CI = {
    ("pk", "no semilocal part", "closed", "C2v"),
    ("pk", "no semilocal part", "open", "C1"),  # Its fourth state has a symmetry that the lowest guesses lack.
    ("pk", "LDA", "open", "C2v"),
    ("screened", "range-separated", "closed", "C1"),
    ("direct", "hybrid", "open", "C2v"),
    ("mem_df", "range-separated meta-GGA", "closed", "C2v"),
    ("disk_df", "range-separated", "open", "C2v"),
    ("cd", "hybrid", "closed", "C2v"),
    ("cosx", "hybrid", "closed", "C1"),
    ("cosx", "hybrid", "open", "C2v"),
    ("link", "meta-GGA", "closed", "C2v"),
    ("dfdirj", "GGA", "open", "C1"),
}


def converged(functional, geometry, **options):
    method, own = FUNCTIONALS[functional]
    start(geometry, save_jk=True, d_convergence=1e-9, **SMALL | own | options)
    return psi4.energy(method, return_wfn=True, **{"dft_functional": HARTREE_FOCK} if method == "scf" else {})[1]


@cache
def exact_spectra(functional, shell):
    """For singlets or an open shell, and then for triplets."""
    state = converged(functional, SHELLS[shell] + C1)
    return [whole_spectrum(state, singlet) for singlet in ((True, False) if shell == "closed" else (True,))]


@pytest.mark.parametrize(
    ("integrals", "functional", "shell", "group"),
    [
        pytest.param(*case, marks=() if case in IN_CI else pytest.mark.slow)
        for case in product(INTEGRALS, FUNCTIONALS, SHELLS, ("C2v", "C1"))
        if case[1] in INTEGRALS[case[0]][2]
    ],
)
def test_excitation_energies_equal_those_of_exact_integrals_in_c1(integrals, functional, shell, group):
    spectra, (options, tolerance, _) = exact_spectra(functional, shell), INTEGRALS[integrals]
    state = converged(functional, SHELLS[shell] + (C1 if group == "C1" else ""), **options)
    for triplets, spectrum in enumerate(spectra):
        for kind, expected in spectrum.items():
            found = excitation_energies(state, 4 if group == "C1" else 8, kind, triplets)
            assert found[:4] == pytest.approx(expected[:4], abs=tolerance)


@pytest.mark.parametrize(
    ("integrals", "shell"),
    [
        pytest.param(*case, marks=() if case in {("cd", "open"), ("cosx", "closed")} else pytest.mark.slow)
        for case in product(("direct", "screened", "disk_df", "cd", "cosx", "snlink"), SHELLS)
    ],
)
def test_polarisability_of_a_hybrid_equals_finite_fields(integrals, shell):
    options = SMALL | INTEGRALS[integrals][0]
    expected = by_finite_field("b3lyp-nl-fast", SHELLS[shell], **options)
    assert error(by_cphf("b3lyp-nl-fast", SHELLS[shell], **options), expected) < 5e-5


OTHER_SETTINGS = {
    "range separation": {"dft_omega": 0.5, "dft_alpha": 0.3},
    "X2C": {"relativistic": "x2c", "basis": "cc-pvdz-dk", "basis_relativistic": "cc-pvdz-dk-decon"},
    "level shift": {"level_shift": 0.3, "level_shift_cutoff": 1e-12, "maxiter": 200},
    "functions removed": {"s_orthogonalization": "canonical", "s_tolerance": 0.1},
    "Cartesian functions": {"basis": "6-31g*"},
    "named grid": {"dft_grid_name": "sg1"},
    "pruning and partition": {"dft_pruning_scheme": "robust", "dft_nuclear_scheme": "stratmann"},
    "density tolerance": {"dft_density_tolerance": 1e-9},
    "fitted density": {"lpbevvv_density": "fitted", "dft_vv10_b": 2.0},
    "Psi4's quadrature": {"lpbevvv_semilocal": "psi4"},
}


@pytest.mark.parametrize(
    "setting",
    [pytest.param(name, marks=() if name == "range separation" else pytest.mark.slow) for name in OTHER_SETTINGS],
)
def test_polarisability_with_other_settings_equals_finite_fields(setting):
    options = SMALL | OTHER_SETTINGS[setting]
    expected = by_finite_field("wb97m-v-fast", WATER, **options)
    geometry = WATER + ("\nsymmetry c1" if setting == "functions removed" else "")  # Symmetry changes which ones go.
    assert error(by_cphf("wb97m-v-fast", geometry, **options), expected) < 5e-5


def pcm():
    psi4.set_options({"pcm": True})
    medium = "Medium {\nSolverType = CPCM\nSolvent = Water\n}"
    psi4.pcm_helper(
        f"Units = Angstrom\n{medium}\nCavity {{\nRadiiSet = UFF\nType = GePol\nArea = 2.0\nMode = Implicit\n}}"
    )


def ddx():
    """Psi4's response has the optical permittivity. Finite fields can be compared if that is the static one."""
    permittivities = {"ddx_solvent_epsilon": 20.0, "ddx_solvent_epsilon_optical": 20.0}
    sizes = {"ddx_lmax": 3, "ddx_n_lebedev": 50, "ddx_solute_radial_points": 20, "ddx_solute_spherical_points": 50}
    psi4.set_options(
        {
            "ddx": True,
            "ddx_model": "cosmo",
            "ddx_radii_set": "uff",
            "ddx_solvation_convergence": 1e-11,
            **permittivities,
            **sizes,
        }
    )


def embedding():
    """Two charged, polarisable sites."""
    sites = "@COORDINATES\n2\nAA\nX 0.3 0.2 2.9 1\nX -1.9 2.0 -0.5 2\n@MULTIPOLES\nORDER 0\n2\n1 0.1\n2 -0.1\n"
    polarisabilities = "@POLARIZABILITIES\nORDER 1 1\n2\n1 20 0 0 20 0 20\n2 9 0 0 9 0 9\nEXCLISTS\n2 2\n1 0\n2 0\n"
    Path("site.pot").write_text(sites + polarisabilities)
    psi4.set_options({"pe": True, "pe__potfile": "site.pot", "pe__induced_convergence": 1e-10})


def needing(module):
    return pytest.mark.skipif(not find_spec(module), reason=f"needs {module}")


environments = pytest.mark.parametrize(
    "environment", [pcm, pytest.param(ddx, marks=needing("pyddx")), pytest.param(embedding, marks=needing("cppe"))]
)
FLUORIDE = "F 0 0 0\nH 0 0 0.95"


@environments
@pytest.mark.parametrize("geometry", [pytest.param(FLUORIDE, marks=pytest.mark.slow), AMIDOGEN], ids=["RKS", "UKS"])
def test_polarisability_in_an_environment_equals_finite_fields(environment, geometry):
    options = {"environment": environment, **SMALL}
    assert (
        error(by_cphf("rvv10", geometry + "\nsymmetry c1", **options), by_finite_field("rvv10", geometry, **options))
        < 5e-5
    )


@environments
def test_environment_answers_singlets_only_and_both_references_agree(environment):
    restricted = converged("hybrid", FLUORIDE + C1, environment=environment)
    singlets, triplets = (excitation_energies(restricted, 4, "RPA", triplets) for triplets in (False, True))
    restricted.clear_external_cpscf_perturbations()
    assert triplets == pytest.approx(whole_spectrum(restricted, singlet=False)["RPA"][:4], abs=1e-7)
    assert np.abs(singlets - whole_spectrum(restricted)["RPA"][:4]).max() > 1e-5

    options = {"reference": "uks", "stability_analysis": "check", "solver_n_root": 4}
    unrestricted = converged("hybrid", FLUORIDE + C1, environment=environment, **options)
    assert excitation_energies(unrestricted, 5, "RPA") == pytest.approx(np.sort([*singlets, *triplets])[:5], abs=1e-7)
    # Stability analysis runs before Psi4 has set up the response of the environment.
    eigenvalues = unrestricted.array_variable("SCF STABILITY EIGENVALUES").np.ravel()
    assert eigenvalues == pytest.approx(np.linalg.eigvalsh(sum(whole_matrices(unrestricted, 0)))[:4], abs=1e-7)
