"""Derivatives in Psi4's PCM and ddX are right or refused. Each is held to an invariant, or to another route."""

from importlib.util import find_spec

import numpy as np
import psi4
import pytest

from psi4_jobs import CYCLOPENTADIENE_SHIFT, TIGHT, prepare

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not (psi4.addons("pcmsolver") and find_spec("pyddx")), reason="needs PCMSolver and pyddx"),
]
DDX = {"ddx": True, "ddx_model": "cosmo", "ddx_solvent": "water", "ddx_radii_set": "uff"}
FIXED = "\nno_com\nno_reorient\nsymmetry c1"
AMMONIA = "N 0 0 0.12\nH 0.94 0 -0.27\nH -0.47 0.8140638796 -0.27\nH -0.47 -0.8140638796 -0.27"
FLUORIDE = "F 0 0 0\nH 0 0 0.95"


def set_pcm(solvent="Water", radii="UFF", area=0.3):
    psi4.set_options({"pcm": True})
    psi4.pcm_helper(
        f"Units = Angstrom\nMedium {{\nSolverType = CPCM\nSolvent = {solvent}\n}}\n"
        f"Cavity {{\nRadiiSet = {radii}\nType = GePol\nArea = {area}\nMode = Implicit\n}}"
    )


def set_solvent(model, solvent="Water"):
    if model == "PCM":
        set_pcm(solvent)
    else:
        psi4.set_options(DDX | {"ddx_solvent": solvent})


@pytest.mark.parametrize("model", ["PCM", "ddX"])
def test_linear_anion_off_the_axes_has_the_slope_of_its_energy_and_no_net_force(model):
    def run(driver, step):
        prepare("-1 1\nO 0 0 0\nH {} {} {}\nunits bohr".format(*place + step * move) + FIXED, basis="6-31+g*", **TIGHT)
        set_solvent(model)
        return np.array(driver("lpbevvv"))

    place, move = 1.833 * np.array([2, 3, 6]) / 7, np.array([2, -1, 2]) / 3
    gradient = run(psi4.gradient, 0.0)
    assert np.abs(gradient.sum(axis=0)).max() < 1e-6
    assert gradient[1] @ move == pytest.approx((run(psi4.energy, 1e-3) - run(psi4.energy, -1e-3)) / 2e-3, abs=2e-5)


@pytest.mark.slow
def test_symmetric_top_in_ddx_has_degenerate_pairs():
    prepare(AMMONIA, basis="sto-3g", dft_radial_points=50, dft_spherical_points=302, **DDX)
    found = psi4.frequency("lpbevvv", return_wfn=True)[1].frequencies().np[-6:]
    assert found[0] > 500.0
    assert found[[1, 4]] == pytest.approx(found[[2, 5]], abs=5.0)


def test_radii_of_ddx_keep_their_units_in_displacements():
    found = []
    for unit, scale in (("angstrom", 1.0), ("bohr", 1 / psi4.constants.bohr2angstroms)):
        prepare(f"F 0 0 0\nH 0 0 {0.95 * scale}\nunits {unit}", ddx_radii=[1.85 * scale, 1.5 * scale], **DDX)
        expected = psi4.energy("lpbevvv")
        found.append(psi4.gradient("lpbevvv", dertype=0).np)
        assert psi4.variable("CURRENT ENERGY") == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(*found, atol=1e-6)


def test_cavity_that_breaks_gausss_theorem_is_refused():
    prepare(CYCLOPENTADIENE_SHIFT, basis="sto-3g")
    set_pcm(radii="Bondi")
    with pytest.raises(psi4.ValidationError, match="Gauss's theorem"):
        psi4.energy("lpbevvv")


@pytest.mark.parametrize(
    ("model", "basis", "element"), [("PCM", "lanl2dz", "Cl"), ("PCM", "def2-svp", "I"), ("ddX", "lanl2dz", "Cl")]
)
def test_gradient_beside_a_ghost_of_an_element_with_an_ecp(model, basis, element):
    def run(driver, length):
        geometry = f"{element} 0 0 0\nH 0 0 {length}\n@{element} 0 12 0\nunits bohr" + FIXED
        prepare(geometry, basis=basis, d_convergence=1e-8)
        set_solvent(model)
        return driver("lpbevvv")

    slope = (run(psi4.energy, 2.8005) - run(psi4.energy, 2.7995)) / 1e-3
    assert run(psi4.gradient, 2.8).np[1, 2] == pytest.approx(slope, abs=2e-5)


@pytest.mark.parametrize("model", ["PCM", "ddX"])
def test_wavefunction_keeps_its_solvent(model):
    prepare(FLUORIDE)
    set_solvent(model)
    state = psi4.energy("lpbevvv", return_wfn=True)[1]
    expected, in_water = psi4.gradient("lpbevvv", ref_wfn=state).to_array(), state.energy()
    set_solvent(model, "Benzene")
    np.testing.assert_allclose(psi4.gradient("lpbevvv", ref_wfn=state).np, expected, atol=1e-8)
    assert psi4.energy("lpbevvv") > in_water + 1e-3
    psi4.core.clean_options()
    np.testing.assert_allclose(psi4.gradient("lpbevvv", ref_wfn=state).np, expected, atol=1e-8)


def test_net_force_is_refused():
    """Spheres that stay where they are pull on the molecule."""
    prepare(FLUORIDE + FIXED, pcm=True)
    psi4.pcm_helper(
        "Units = Angstrom\nMedium {\nSolverType = CPCM\nSolvent = Water\n}\n"
        "Cavity {\nType = GePol\nArea = 0.3\nMode = Explicit\nSpheres = [0.0, 0.0, 0.0, 2.0]\n}"
    )
    with pytest.raises(psi4.ValidationError, match="pulls on the whole molecule"):
        psi4.gradient("lpbevvv")
