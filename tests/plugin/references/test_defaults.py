"""The default grid and fit, against direct cubature on a fine grid. Both see one density, from a post-SCF run."""

import numpy as np
import psi4
import pytest

from psi4_jobs import TIGHT, energy, nonlocal_energy, nonlocal_grid, s22, wavefunction
from psi4_lpbevvv import nonlocal_correlation

HARD_TAILS = {
    "H-": ("-1 1\nH", "d-aug-cc-pvdz"),
    "F-": ("-1 1\nF", "aug-cc-pvdz"),
    "OH-": ("-1 1\nO\nH 1 0.97", "aug-cc-pvdz"),
    "Li": ("Li", "def2-tzvp"),
    "Li-": ("-1 1\nLi", "aug-cc-pvdz"),
    "Na2": ("Na\nNa 1 3.08", "def2-svp"),
    "K": ("K", "def2-svp"),
    "Cs": ("Cs", "def2-svp"),
    "N": ("0 4\nN", "cc-pvdz"),
    "Xe": ("Xe", "def2-svp"),
    "HI": ("H\nI 1 1.61", "def2-svp"),
    "AuH": ("Au\nH 1 1.52", "def2-svp"),
}


def on_a_fine_grid(result, radial, spherical):
    """The term from Psi4's own grid and density. The sum over its many points is held to direct elsewhere."""
    basis, matrix = result.basisset(), result.Da_subset("AO").np + result.Db_subset("AO").np
    sizes = {"DFT_RADIAL_POINTS": radial, "DFT_SPHERICAL_POINTS": spherical}
    psi4.set_options({"dft_bs_radius_alpha": 1.5})  # The anion of Li reaches far out.
    grid = psi4.core.DFTGrid.build(result.molecule(), basis, sizes, {})
    functions = psi4.core.BasisFunctions(basis, grid.max_points(), grid.max_functions())
    functions.set_deriv(1)
    rows = []
    for block in grid.blocks():
        functions.compute_functions(block)
        local = block.functions_local_to_global()
        values = functions.basis_values()
        phi = np.array([values[k].np[: block.npoints(), : len(local)] for k in ("PHI", "PHI_X", "PHI_Y", "PHI_Z")])
        density = np.einsum("pf,dpf->dp", phi[0] @ matrix[np.ix_(local, local)], phi)
        position = [np.array(row) for row in (block.x(), block.y(), block.z(), block.w())]
        rows.append([*position, density[0], 4 * (density[1:] ** 2).sum(axis=0)])
    *points, weights, rho, sigma = np.hstack(rows)
    return nonlocal_correlation(np.transpose(points), weights, rho, sigma, threads=1).energy


def error(molecule, basis, radial=110, spherical=590, **options):
    result = wavefunction("lpbevvv", molecule, basis=basis, dft_vv10_postscf=True, **options)
    return result.variable("DFT VV10 ENERGY") - on_a_fine_grid(result, radial, spherical)


@pytest.mark.parametrize("name", HARD_TAILS)
@pytest.mark.long
def test_hard_tails(name):
    assert abs(error(*HARD_TAILS[name])) < 1e-5


def test_anion_without_a_fit():
    assert abs(error(*HARD_TAILS["H-"], lpbevvv_algorithm="fmm")) < 1e-5


@pytest.mark.parametrize(
    ("number", "basis"), [(2, "6-31+g*"), (8, "6-31g*"), pytest.param(11, "def2-svp", marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_s22_interaction_energies(number, basis):
    errors = [error(s22(number, part), basis, 70, 302, scf_type="df") for part in ("dimer", "monoA-CP", "monoB-CP")]
    assert abs(errors[0]) < 1e-5
    assert abs(errors[0] - errors[1] - errors[2]) < 5e-6


@pytest.mark.long
def test_argon_interaction_energy():
    dimer, atom = (error(f"Ar\n{second} 1 3.85", "aug-cc-pvdz") for second in ("Ar", "@Ar"))
    assert abs(dimer - 2 * atom) < 5e-6


@pytest.mark.long
def test_self_consistent_algorithms_agree_on_one_grid():
    options = {**nonlocal_grid(40, 110), **TIGHT}
    water = "O\nH 1 0.96\nH 1 0.96 2 104.5"
    fitted, fmm, direct = (energy("lpbevvv", water, lpbevvv_algorithm=a, **options) for a in ("df", "fmm", "direct"))
    assert fmm == pytest.approx(direct, abs=1e-7)
    assert fitted == pytest.approx(direct, abs=2e-6)


@pytest.mark.parametrize(
    "options", [{"df_basis_lpbevvv": "cc-pV5Z-RI"}, {"df_basis_lpbevvv": "CC-pvtz-jkfit", "puream": False}]
)
def test_other_auxiliary_bases(options):
    water = "O\nH 1 0.96\nH 1 0.96 2 104.5"
    assert nonlocal_energy("lpbevvv", water, **options) == pytest.approx(nonlocal_energy("lpbevvv", water), abs=2e-6)
