"""Faint, flat tails of the density, which the separable kernels must not feed."""

import warnings

import pytest

from psi4_jobs import WATER, energy, nonlocal_grid, output, wavefunction
from psi4_lpbevvv._nonlocal.model import fields

DEFAULTS = {"scf_type": "df", "dft_radial_points": 75, "dft_spherical_points": 302}
DIANION = "-2 1\nO"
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
    assert energy("lpbevvv-hjs", DIANION, **options) == pytest.approx(-74.844161, abs=5e-5)


def test_a_coarse_grid_of_the_user_gets_a_warning():
    options = {"basis": "d-aug-cc-pvdz", "maxiter": 1, "fail_on_maxiter": False}
    with pytest.warns(UserWarning, match="Give its outer spheres 770 points"):
        energy("lpbevvv", DIANION, **options, **nonlocal_grid(30, 194))
    assert "too coarse" in output()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*too coarse")
        energy("lpbevvv", DIANION, **options, **nonlocal_grid(30, 770))
        energy("lpbevv", DIANION, **options, **nonlocal_grid(30, 50))


def test_an_ordinary_anion_keeps_the_usual_grid():
    def points(charge):
        hook = wavefunction("lpbevvv", f"{charge}\nO\nH 1 0.96", basis="aug-cc-pvdz", e_convergence=1, d_convergence=1)
        return hook._lpbevvv_hook.parts[-1].plan.quadrature.nominal_size

    assert points("-1 1") == points("0 2")
