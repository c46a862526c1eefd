"""Faint, flat tails of the density, which the separable kernels must not feed."""

import psi4
import pytest

from psi4_jobs import WATER, energy, gradient, nonlocal_grid, output, wavefunction
from psi4_lpbevvv._nonlocal.loose_electrons import CollapseWatch, Flatness
from psi4_lpbevvv._nonlocal.model import fields

DEFAULTS = {"scf_type": "df", "dft_radial_points": 75, "dft_spherical_points": 302}
DIANION, TRIPLET_HELIUM = "-2 1\nO", "0 3\nHe"
SYSTEMS = {
    "Li+ and He": ("1 1\nLi\nHe 1 1.9", "def2-svp"),
    "Na+": ("1 1\nNa", "6-31g*"),
    "Mg2+": ("2 1\nMg", "aug-cc-pvdz"),
    "C+": ("1 2\nC", "aug-cc-pvdz"),
    "ghost": ("Ne 0 0 0\n@Ne 0 0 3.8", "aug-cc-pvdz"),
    "NaF": ("Na\nF 1 1.93", "6-31g*"),
    "Na+ and water": ("1 1\nNa 0 0 -2.22\nO 0 0 0\nH 0 0.77 0.59\nH 0 -0.77 0.59", "aug-cc-pvdz"),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.long] * (i > 2)) for i, n in enumerate(SYSTEMS)])
def test_lpbevvv_converges_as_lpbevv_does(name):
    geometry, basis = SYSTEMS[name]
    vv10, separable = (
        wavefunction(method, geometry, basis=basis, d_convergence=1e-8, **DEFAULTS).iteration_
        for method in ("lpbevv", "lpbevvv")
    )
    assert separable <= vv10 + 2


def test_the_damping_hardly_moves_a_neutral_molecule(monkeypatch):
    damped = energy("lpbevvv", WATER, basis="aug-cc-pvdz", d_convergence=1e-8)
    monkeypatch.setattr(fields, "FAINT_DENSITY", 0.0)
    assert 0.0 < damped - energy("lpbevvv", WATER, basis="aug-cc-pvdz", d_convergence=1e-8) < 1e-7


@pytest.mark.parametrize("algorithm", ["df", *(pytest.param(a, marks=pytest.mark.long) for a in ("fmm", "direct"))])
def test_the_default_grid_follows_a_very_diffuse_anion(algorithm):
    """The value is that of grids of 75×590 and 75×1202 points, with the HJS hole."""
    options = DEFAULTS | {"scf_type": "pk", "basis": "d-aug-cc-pvdz", "lpbevvv_algorithm": algorithm}
    assert energy("lpbevvv-hjs", DIANION, **options) == pytest.approx(-74.844161, abs=2e-5)


def test_a_grid_of_the_user_that_is_too_coarse_for_a_loose_electron_is_refused():
    with pytest.raises(psi4.ValidationError, match="Give its outer spheres 770 points"):
        energy("lpbevvv", TRIPLET_HELIUM, basis="d-aug-cc-pvdz", **nonlocal_grid(30, 194))
    assert energy("lpbevv", TRIPLET_HELIUM, basis="d-aug-cc-pvdz", **nonlocal_grid(30, 194)) < 0.0
    assert energy("lpbevvv", "He", basis="d-aug-cc-pvdz", **nonlocal_grid(30, 194)) < 0.0


@pytest.mark.parametrize(
    ("geometry", "basis", "is_loose"),
    [
        ("-1 1\nO\nH 1 0.96", "aug-cc-pvdz", False),
        ("Ar\nAr 1 3.8", "aug-cc-pvdz", False),
        ("0 2\nK", "def2-svp", False),
        ("-1 1\nH", "aug-cc-pvtz", True),
    ],
)
def test_only_a_loose_electron_changes_the_grid_and_the_fit(geometry, basis, is_loose):
    energy("lpbevvv", geometry, basis=basis)
    assert ("EXTENDED FOR A LOOSE ELECTRON" in output()) == is_loose


@pytest.mark.parametrize("algorithm", ["df", "fmm"])
def test_triplet_helium(algorithm):
    """The value is that of the direct sum, on 120×974 points."""
    options = DEFAULTS | {"scf_type": "pk", "basis": "d-aug-cc-pvdz", "lpbevvv_algorithm": algorithm}
    assert energy("lpbevvv", TRIPLET_HELIUM, **options) == pytest.approx(-2.125947, abs=2e-5)


@pytest.mark.long
def test_a_rydberg_state_that_is_not_round():
    options = DEFAULTS | {"scf_type": "pk", "basis": "aug-cc-pvdz"}
    fine = energy("lpbevvv", "0 3\nAr", **options, lpbevvv_algorithm="fmm", **nonlocal_grid(120, 974))
    assert energy("lpbevvv", "0 3\nAr", **options) == pytest.approx(fine, abs=1e-6)
    assert energy("lpbevvv", "0 3\nAr", **options, lpbevvv_algorithm="df") == pytest.approx(fine, abs=1e-5)


def test_gradient_with_a_loose_electron_is_the_slope_of_the_energy():
    def at(length):
        return f"0 3\nHe 0 0 0\nHe 0 0 {length}\nunits bohr"

    options = {"basis": "d-aug-cc-pvdz", "d_convergence": 1e-9}
    ahead, behind = (energy("lpbevvv", at(2.1 + step), **options) for step in (1e-3, -1e-3))
    assert gradient("lpbevvv", at(2.1), **options)[1, 2] == pytest.approx((ahead - behind) / 2e-3, abs=1e-6)
    assert output().count("EXTENDED FOR A LOOSE ELECTRON") == 3


@pytest.mark.parametrize(
    ("geometry", "algorithm"),
    [("Li\nF 1 1.6", "df"), ("Li\nH 1 1.66", "direct"), ("Na\nF 1 2.0", "df"), ("Na\nCl 1 2.5", "df")],
    ids=["LiF-", "LiH-", "NaF-", "NaCl-"],
)
@pytest.mark.long
def test_polar_anion_without_a_minimum_is_stopped_in_time(geometry, algorithm):
    options = DEFAULTS | {"basis": "aug-cc-pvdz", "df_basis_scf": "def2-universal-jkfit"}
    with pytest.raises(psi4.ValidationError, match=r"no usable minimum.*Use lpbevv"):
        energy("lpbevvv", f"-1 2\n{geometry}", lpbevvv_algorithm=algorithm, **options)
    assert output().count(" iter ") <= 26
    assert energy("lpbevvv", WATER) < 0.0


@pytest.mark.long
def test_slow_scf_of_a_stretched_alkali_dimer_is_not_taken_for_a_collapse():
    state = wavefunction(
        "lpbevvv",
        "0 3\nK\nK 1 11.0",
        basis="def2-svp",
        damping_percentage=85.0,
        diis=False,
        scf_initial_accelerator="none",
        maxiter=200,
    )
    assert state.iteration_ > 30


def test_a_collapse_that_leaves_few_flat_electrons_is_stopped():
    """The figures are those of NaCl⁻ with exact integrals."""
    watch = CollapseWatch()
    for _ in range(24):
        watch.note_step(Flatness(electrons=0.015, energy=2e-3))
    with pytest.raises(ValueError, match="no usable minimum"):
        watch.note_step(Flatness(electrons=0.015, energy=2e-3))
