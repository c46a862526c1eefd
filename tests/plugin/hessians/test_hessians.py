"""The analytic Hessian in Psi4: against differences of gradients, against PySCF, and the choice of the route."""

import io
import re
import sys
from pathlib import Path

import numpy as np
import psi4
import pytest
from numpy.testing import assert_allclose

from models import slope
from psi4_jobs import FINE, HYDROGEN, WATER, displaced, nonlocal_grid, output, prepare, with_point_charges
from psi4_lpbevvv._psi4.system import grids
from psi4_lpbevvv._scf import nuclear_hessian
from psi4_lpbevvv._scf.part import Build, Part
from psi4_lpbevvv._scf.parts import PARTS
from psi4_lpbevvv._support import progress

FITTED = {"scf_type": "df"}
USUAL_GRID = {"dft_radial_points": 75, "dft_spherical_points": 302}
BENT = "O 0 0.02 0.1173\nH 0.1 0.7572 -0.4692\nH 0 -0.79 -0.45"
RADICAL = "0 2\nN 0 0 0.142\nH 0 0.802 -0.497\nH 0.1 -0.77 -0.497"
HYDRATED_HYDROXYL = "0 2\nO 0 0 0\nH 0 0 0.98\nO 0 0.1 2.85\nH 0.76 0.3 3.4\nH -0.76 0.35 3.4"
SMALL_AND_SLOW = {"basis": "6-31g", "maxiter": 400, "d_convergence": 1e-8, **USUAL_GRID}
FLUORIDE = "F 0 0 0\nH 0.3 0.4 0.78"
NEARLY_PHOSPHINE = "P 0 0 0.13\nH 1.19 0 -0.64\nH -0.595 1.0316 -0.64\nH -0.596 -1.0306 -0.641\nsymmetry c1"
FIELD = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0.01, 0.0, 0.02]}
LDA = {
    "name": "lda-fast",
    "xc_functionals": {"LDA_XC_TETER93": {}},
    "dispersion": {"type": "nl", "params": {"b": 5.9, "c": 0.0093}},
}
long, slow = pytest.mark.long, pytest.mark.slow
CASES = {
    "lpbevvv": ((), "lpbevvv", FLUORIDE, {"basis": "6-31g"}, {}),
    "open shell in a solvent": (long, "lpbevvv", RADICAL, {"lpbevvv_solvent": "water"}, {}),
    "bromine": (long, "lpbevvv", "Br 0 0 0\nH 0.4 0.6 1.22", {}, {}),
    "meta-GGA, ECP and ghost": (long, "wb97m-v-fast", "I 0 0 0\nH 0 0 1.62\n@H 2 0 0.5", nonlocal_grid(30, 86), {}),
    "Cartesian d, field and charge": (long, "lpbevvv", BENT, {"basis": "6-31g*", **FIELD}, with_point_charges()),
    "LDA as a dictionary": (long, "scf", FLUORIDE, nonlocal_grid(30, 86), {"dft_functional": LDA}),
    "soft rotation": (long, "b97m-v-fast", HYDRATED_HYDROXYL, {**SMALL_AND_SLOW, **nonlocal_grid(30, 86)}, {}),
    "softer rotation": (slow, "b97m-v-fast", "0 2\nO 0 0 0\nH 0 0.1 0.97\nNe 3.2 0 0.5", SMALL_AND_SLOW, {}),
    "g functions": (slow, "lpbevvv", FLUORIDE, {"basis": "cc-pvqz"}, {}),
    "open-shell meta-GGA": (slow, "wb97m-v-fast", RADICAL, {}, {}),
    "rough meta-GGA": (long, "scan-rvv10", FLUORIDE, nonlocal_grid(30, 86), {}),
    "global hybrid": (slow, "b3lyp-nl-fast", BENT, {}, {}),
    "no exchange": (slow, "rvv10", BENT, {}, {}),
    "diffuse anion": (slow, "lpbevvv", "-1 1\nO 0 0 0\nH 0.3 0.4 0.83", {"basis": "aug-cc-pvdz"}, {}),
}


@pytest.fixture
def held_axes(monkeypatch):
    """The grids of displaced gradients do not turn, as those of the Hessian do not."""
    frame = grids.Frame
    monkeypatch.setattr(grids, "Frame", lambda centres, charges, _axes: frame(centres, charges, None))
    monkeypatch.setattr(grids, "_can_rebuild", lambda *_: True)


def scf_count():
    return output().count("Final Energy")


@pytest.mark.parametrize("name", [pytest.param(name, marks=case[0]) for name, case in CASES.items()])
def test_hessian_and_dipole_derivatives_equal_five_point_differences(name, held_axes):
    _, method, geometry, options, arguments = CASES[name]
    move = np.random.default_rng(0).normal(size=(sum(len(line.split()) == 4 for line in geometry.splitlines()), 3))
    move /= np.linalg.norm(move)

    def run(driver, step):
        prepare(
            displaced(geometry, step * move), **{"basis": "def2-svp", "d_convergence": 1e-9} | FITTED | FINE | options
        )
        return driver(method, return_wfn=True, **arguments)[1]

    def first_derivatives(step):
        state = run(psi4.gradient, step)
        return np.append(state.gradient().np, state.variable("CURRENT DIPOLE"))

    state = run(psi4.hessian, 0.0)
    assert scf_count() == 1
    expected = slope(first_derivatives, 4e-3)
    assert_allclose(state.hessian().np @ move.ravel(), expected[:-3], atol=2e-5)
    assert_allclose(move.ravel() @ np.array(state.variable("CURRENT DIPOLE GRADIENT")), expected[-3:], atol=2e-4)


@long
def test_frequencies_and_intensities_with_symmetry_are_those_of_differences():
    found = []
    for arguments in ({}, {"dertype": 1}):
        prepare(WATER, **FITTED, **USUAL_GRID)
        found.append(psi4.frequency("lpbevvv", return_wfn=True, **arguments)[1].frequency_analysis)
    assert float(re.search(r"Largest sum of a row.*= (\S+)", output())[1]) < 1e-5
    assert output().count("Time, Hessian, Total") == 1
    assert_allclose(*(analysis["omega"].data[-3:] for analysis in found), atol=2.0)
    assert_allclose(*(analysis["IR_intensity"].data[-3:] for analysis in found), atol=0.2)
    assert list(found[0]["gamma"].data[-3:]) == ["A1", "A1", "B2"]


@long
def test_frequencies_are_those_of_pyscfs_analytic_hessian():
    """PySCF 2.15's own wB97X-V in def2-SVP with exact integrals, on 99×590 and 30×110 points."""
    prepare(WATER, basis="def2-svp", df_basis_scf="aug-cc-pv5z-jkfit", **FITTED, **FINE, **nonlocal_grid(30, 110))
    state = psi4.frequency("wb97x-v-fast", project_rot=True, return_wfn=True)[1]
    assert_allclose(state.frequencies().np, [1608.58, 3945.11, 4051.62], atol=1.0)


@slow
def test_near_a_symmetric_top_differences_agree_once_the_grids_do_not_turn(held_axes):
    found = []
    for arguments in ({}, {"dertype": 1}):
        prepare(NEARLY_PHOSPHINE, basis="def2-svp", fd_project=False, **FITTED, **USUAL_GRID)
        found.append(psi4.frequency("wb97m-v-fast", project_rot=True, return_wfn=True, **arguments)[1].frequencies().np)
    assert_allclose(*found, atol=0.5)


@long
def test_counterpoise_hessian_is_that_of_differences():
    found = []
    for arguments in ({}, {"dertype": 1}):
        prepare("H 0 0 0\nH 0 0 0.75\n--\nHe 0 0 2.6", disp_size=0.002, **FITTED, **USUAL_GRID)
        found.append(psi4.hessian("lpbevvv", bsse_type="cp", **arguments).to_array())
    assert_allclose(*found, atol=5e-5)


@pytest.mark.parametrize(
    ("options", "arguments", "reason"),
    [
        ({"scf_type": "pk"}, {}, "SCF_TYPE PK"),
        ({"relativistic": "x2c"}, {}, "RELATIVISTIC X2C"),
        ({"lpbevvv_jk": "psi4"}, {}, "the plugin's own Coulomb and exchange"),
        ({"lpbevvv_semilocal": "psi4"}, {}, "Psi4 integrates the semilocal part"),
        ({}, {"irrep": "ag"}, "one irrep"),
        ({"scf_type": "pk"}, {"dft_functional": "lpbevvv"}, "SCF_TYPE PK"),
    ],
)
def test_other_settings_take_differences_and_say_why(options, arguments, reason):
    prepare(HYDROGEN, **FITTED | options)
    found = psi4.hessian("scf" if "dft_functional" in arguments else "lpbevvv", **arguments).np[2, 2]
    assert re.search(f"{reason}.*The Hessian will take finite differences", output())
    assert "Analytic Hessian" not in output()
    prepare(HYDROGEN, **FITTED)
    assert found == pytest.approx(psi4.hessian("lpbevvv").np[2, 2], abs=2e-3)


def test_too_little_memory_leads_to_differences(monkeypatch):
    monkeypatch.setattr(nuclear_hessian, "bytes_needed", lambda *_: 2**32)
    prepare(HYDROGEN, **FITTED)
    assert psi4.hessian("lpbevvv").np[2, 2] > 0.3
    assert re.search(r"needs a memory of about \d+ MiB. The Hessian will take finite", output())


def test_equations_that_do_not_converge_stop_the_job(monkeypatch):
    monkeypatch.setattr(nuclear_hessian, "MOST_ITERATIONS", 1)
    prepare(WATER, **FITTED)
    with pytest.raises(psi4.ConvergenceError, match="coupled-perturbed equations of the Hessian"):
        psi4.hessian("lpbevvv")


def test_stages_show_on_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(stream, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    prepare(HYDROGEN, **FITTED)
    psi4.hessian("lpbevvv")
    assert "psi4_lpbevvv: Hessian, semilocal" in stream.getvalue()


class Bond(Part):
    """E = |r₁ − r₂|²/2. It has no second derivative of its own."""

    name = "Bond"

    def build(self, argument):
        return Build(0.5 * (np.diff(self.job.basis.centres, axis=0) ** 2).sum(), np.zeros(argument.shape))

    def gradient(self, argument):
        return self.job.basis.centres - self.job.basis.centres[::-1]

    def response(self, matrices, occupied, change, memory):
        return None


def test_a_new_part_gets_its_share_by_displacement():
    prepare(HYDROGEN, **FITTED)
    without = psi4.hessian("lpbevvv").to_array()
    PARTS.append(Bond)
    try:
        found = psi4.hessian("lpbevvv").to_array()
    finally:
        PARTS.remove(Bond)
    assert_allclose(found - without, np.kron([[1, -1], [-1, 1]], np.eye(3)), atol=1e-6)


@long
def test_optking_takes_the_users_hessian_and_leaves_its_file():
    saddle = "C 0 0 0\nN 0 0 1.19\nH 1.13 0 0.38"
    prepare(saddle, hessian_write=True, **FITTED)
    psi4.hessian("lpbevvv")
    (file,) = Path().glob("*.hess")
    written = file.stat().st_mtime_ns
    prepare(saddle, opt_type="ts", cart_hess_read=True, **FITTED)
    psi4.optimize("lpbevvv")
    assert output().count("Time, Hessian, Total") == 1
    assert file.stat().st_mtime_ns == written
