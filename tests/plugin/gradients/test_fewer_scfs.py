"""Warm displaced SCFs beside cold ones, and gradients from one SCF beside those from displaced SCFs."""

import io
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psi4
import pytest
from qcengine.exceptions import InputError

from psi4_jobs import AMIDOGEN, HYDROGEN, WATER, nonlocal_grid, prepare
from psi4_lpbevvv._psi4.derivatives import displaced_terms
from psi4_lpbevvv._psi4.drivers import differences
from psi4_lpbevvv._psi4.scf import warm_start
from psi4_lpbevvv._support import progress

needs_pcm = pytest.mark.skipif(not psi4.addons("pcmsolver"), reason="this Psi4 has no PCMSolver")
SULFONIUM = "1 1\nS 0 0 0.13\nH 0 1.19 -0.64\nH 1.03 -0.6 -0.62\nH -1.05 -0.58 -0.66\nsymmetry c1\nno_com\nno_reorient"
EXCITED = {"reference": "uks", "mom_start": 3}
HOCL = "O 0 0 0\nH 0.97 0 0\nCl -0.4 1.65 0"


def in_water():
    psi4.pcm_helper(
        "Units = Angstrom\nMedium {\nSolverType = CPCM\nSolvent = Water\n}\n"
        "Cavity {\nRadiiSet = UFF\nType = GePol\nArea = 0.3\nMode = Implicit\n}"
    )


@pytest.fixture
def iterations(monkeypatch):
    """Those of each SCF."""
    found, remember = [], warm_start.remember
    monkeypatch.setattr(warm_start, "remember", lambda state: found.append(state.iteration_) or remember(state))
    return found


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        ("F\nH 1 0.92", {}),
        pytest.param(WATER, {}, marks=pytest.mark.long),
        pytest.param(AMIDOGEN + "\nsymmetry c1", {}, marks=pytest.mark.slow),
        pytest.param(AMIDOGEN, {"scf_type": "df"}, marks=pytest.mark.long),
        pytest.param("H\nH 1 2.0\nsymmetry c1", {"reference": "uks", "guess_mix": True}, marks=pytest.mark.long),
        pytest.param("B\nH 1 1.2", EXCITED | {"mom_occ": [3], "mom_vir": [6]}, id="MOM"),
        pytest.param(WATER, EXCITED | {"mom_occ": [5], "mom_vir": [6]}, id="MOM across irreps", marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_warm_frequencies_are_the_cold_ones(geometry, options, iterations):
    found = []
    for guess in ({}, {"guess": "sad"}):  # A user's own guess wins.
        prepare(geometry, **options | guess)
        state = psi4.frequency("lpbevvv", dertype=1, return_wfn=True)[1]
        found.append(state.frequency_analysis["omega"].data[-(3 if state.molecule().natom() > 2 else 1) :])
    np.testing.assert_allclose(*found, atol=0.5)
    warm, cold = (part[2:] for part in np.split(np.array(iterations), 2))
    assert warm.sum() < cold.sum()


@pytest.mark.parametrize("pcm", [False, pytest.param(True, marks=[pytest.mark.long, needs_pcm])])
def test_frequency_returns_the_references_orbitals(pcm):
    prepare(HYDROGEN, pcm=pcm)
    if pcm:
        in_water()
    energy, state = psi4.frequency("lpbevvv", return_wfn=True)
    psi4.fchk(state, "h2.fchk")
    psi4.molden(state, "h2.molden")
    assert "Alpha MO coefficients" in Path("h2.fchk").read_text()
    assert state.energy() == energy
    assert state.hessian().np.shape == (6, 6)
    assert state.frequency_analysis["gamma"].data[-1] == "Ag"
    assert state.Da().vector_dot(state.S()) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        ("Cl\nH 1 1.3", {"relativistic": "x2c"}),
        pytest.param(
            "F\nH 1 0.95", {"relativistic": "x2c", "basis_relativistic": "cc-pvdz-decon"}, marks=pytest.mark.long
        ),
        pytest.param(HOCL, {"relativistic": "x2c", "scf_type": "df"}, marks=pytest.mark.long),
        pytest.param(
            "0 2\nMg\nH 1 1.7",
            {"relativistic": "dkh"},
            marks=[pytest.mark.long, pytest.mark.skipif(not psi4.addons("dkh"), reason="no DKH")],
        ),
        pytest.param("F\nH 1 0.95", {"pcm": True, "scf_type": "df"}, marks=needs_pcm),
        pytest.param(AMIDOGEN, {"pcm": True}, marks=[pytest.mark.long, needs_pcm]),
        pytest.param(
            WATER,
            {"ddx": True, "ddx_solvent": "water", "ddx_radii_set": "uff"},
            marks=[pytest.mark.long, pytest.mark.skipif(not find_spec("pyddx"), reason="no pyddx")],
        ),
    ],
)
def test_gradient_from_one_scf_is_that_from_displaced_ones(geometry, options, iterations):
    found = []
    for dertype in (0, 1):
        prepare(geometry, **options, findif__disp_size=0.001, d_convergence=1e-8)
        if "pcm" in options:
            in_water()
        iterations.clear()
        found.append(psi4.gradient("lpbevvv", dertype=dertype).np)
    assert len(iterations) == 1
    np.testing.assert_allclose(*found, atol=2e-5)


@needs_pcm
@pytest.mark.long
def test_a_dictionary_in_a_solvent_takes_one_scf(iterations):
    found, functional = [], {**psi4.driver.dft.functionals["b3lyp-nl"], "name": "mine-fast"}
    for arguments in ({"dertype": 0}, {}):
        prepare("F\nH 1 0.95", pcm=True, findif__disp_size=0.001, **nonlocal_grid(20, 50))
        in_water()
        iterations.clear()
        found.append(psi4.gradient("scf", dft_functional=functional, **arguments).np)
    assert len(iterations) == 1
    np.testing.assert_allclose(*found, atol=2e-5)


@pytest.mark.parametrize("place", [-1.5, -0.5, 0.5, 9.0])
def test_slope_goes_round_a_jump(place):
    def energy(x):
        return 0.3 * x + 0.1 * x**2 + 1e-6 * (x > place * displaced_terms._STEP_FOR_TESSERAE)

    assert displaced_terms.slope_beside_jumps(energy) == pytest.approx(0.3, abs=1e-10)
    with pytest.raises(psi4.ValidationError, match="both sides"):
        displaced_terms.slope_beside_jumps(lambda x: 1e-4 * (x == 0.0))


@needs_pcm
@pytest.mark.long
def test_cavity_that_changes_its_tesserae():
    """PCMSolver warns that its matrix is not positive definite. Unchecked differences give a force of 1.4 Eh/bohr."""
    for dertype in (1, 0):
        prepare(SULFONIUM, pcm=True)
        in_water()
        with pytest.raises(psi4.ValidationError if dertype else InputError, match=r"PCM's cavity.*LPBEVVV_SOLVENT"):
            psi4.gradient("lpbevvv", dertype=dertype)


def test_step_among_displaced_energies_is_refused():
    geometry, shift = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.4]]), np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 0.005]])
    sides = {sign: {"geometry": geometry + sign * shift, "energy": 0.01 * sign + 5e-6} for sign in (1, -1)}
    record = {"reference": {"geometry": geometry, "energy": 0.0}, "displacements": sides}
    differences.require_smooth_energy(record, [1, 1])
    sides[1]["energy"] += 1e-3
    with pytest.raises(psi4.ValidationError, match=r"jumps by 1\.0e-03"):
        differences.require_smooth_energy(record, [1, 1])


@pytest.mark.parametrize("is_terminal", [True, False])
@pytest.mark.long
def test_progress_shows_only_on_a_terminal(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(stream, "isatty", lambda: is_terminal)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    prepare(HYDROGEN)
    psi4.gradient("lpbevvv", dertype=0)
    psi4.optimize("lpbevvv")
    assert (
        bool(re.search(r"SCF: .*displacement.*3/3.*optimisation step: [1-9]", stream.getvalue(), re.DOTALL))
        == is_terminal
    )
    assert is_terminal or not stream.getvalue()
