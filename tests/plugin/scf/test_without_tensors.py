"""Coulomb and exchange without stored tensors, beside the stored ones, which test_fitted_jk.py holds to Psi4's."""

import re

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, WATER, nonlocal_grid, output, prepare, without_stored_tensors
from psi4_lpbevvv._scf import fitted_source

FITTED = {"scf_type": "df", "basis": "def2-svp", "e_convergence": 1e-10, "d_convergence": 1e-9, **nonlocal_grid(20, 50)}
METHANOL = """C -0.05 0.66 0\nO -0.05 -0.76 0\nH -1.09 0.98 0\nH 0.44 1.08 0.89\nH 0.44 1.08 -0.89\nH 0.86 -1.05 0"""
JOBS = {
    "range-separated": ("wb97m-v-fast", METHANOL, {}),
    "long-range alone, UKS": ("lpbevvv", AMIDOGEN, {}),
    "global hybrid": ("b3lyp-fast", METHANOL + "\nsymmetry c1", {}),
    "screened": ("hse06-fast", WATER, {}),
    "no exchange": ("b97m-v-fast", AMIDOGEN, {}),
    "nearly dependent": ("wb97x-v-fast", WATER, {"basis": "d-aug-cc-pvtz", "df_basis_scf": "aug-cc-pvtz-jkfit"}),
    "Cartesian, with a dropped eigenvalue": ("lpbevvv", WATER, {"basis": "6-31g*"}),
    "no amended DIIS": ("lpbevvv", WATER, {"scf_initial_accelerator": "none"}),
    "damped": ("lpbevvv", WATER, {"damping_percentage": 10.0}),
    "one electron": ("lpbevvv", "1 2\nH 0 0 0\nH 0 0 1.0", {"basis": "cc-pvtz"}),
}


def state(method, geometry, options, driver="gradient", **arguments):
    prepare(geometry, **FITTED | options)
    return getattr(psi4, driver)(method, return_wfn=True, **arguments)[1]


@pytest.mark.parametrize(("method", "geometry", "options"), JOBS.values(), ids=JOBS)
@pytest.mark.long
def test_each_way_gives_the_same_result(method, geometry, options):
    driver = "energy" if geometry.startswith("1 2") else "gradient"
    expected = state(method, geometry, options, driver)
    for is_lean in (False, True):
        with without_stored_tensors(is_lean):
            found = state(method, geometry, options, driver)
        assert ("100% OF" not in re.findall(r"Density fitting: (.*KEPT)", output())[-1]) == is_lean
        assert found.iteration_ <= expected.iteration_ + 1
        assert found.energy() == pytest.approx(expected.energy(), abs=1e-8)
        np.testing.assert_allclose(found.Fa_subset("AO").np, expected.Fa_subset("AO").np, rtol=0, atol=1e-6)
        for spin in "ab" if found.nbeta() else "a":  # The potential of an empty spin is noise.
            levels = (getattr(own, f"epsilon_{spin}_subset")("AO", "ALL").np for own in (found, expected))
            np.testing.assert_allclose(*levels, rtol=0, atol=1e-6)
        if driver == "gradient":
            np.testing.assert_allclose(found.gradient().np, expected.gradient().np, rtol=0, atol=1e-7)


@pytest.mark.long
def test_an_scf_takes_one_whole_exact_build(monkeypatch):
    calls, exchange = [], fitted_source.DirectIntegrals.exchange
    monkeypatch.setattr(fitted_source.DirectIntegrals, "exchange", lambda *a, **k: calls.append(k) or exchange(*a, **k))
    with without_stored_tensors(is_lean=False):
        assert state("wb97m-v-fast", METHANOL, {"d_convergence": 1e-8}, "energy").iteration_ > 8
    assert calls.count({}) == 1
    assert len(calls) <= 5


@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
@pytest.mark.long
def test_response_and_hessian_in_the_least_memory(geometry):
    def results():
        excited = state("td-lpbevvv", geometry, {"tdscf_states": [4], "tdscf_r_convergence": 1e-6}, "energy")
        roots = sorted(
            value
            for name, value in excited.variables().items()
            if re.search(r"TD-DFT ROOT 0 -> ROOT \d EXCITATION ENERGY$", name)
        )
        return roots, np.array(state("lpbevvv", geometry, {}, "hessian").hessian())

    expected = results()
    with without_stored_tensors(is_lean=True):
        found = results()
    assert len(found[0]) == 4
    assert "finite differences" not in output()
    for ours, stored in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, stored, rtol=0, atol=1e-6)


@pytest.mark.long
def test_a_small_gap_goes_back_to_stored_tensors(monkeypatch):
    """In doubt about the state, each step is exact."""
    expected = state("lpbevvv", WATER, {}, "energy")
    monkeypatch.setattr(fitted_source, "SMALL_TENSORS", 0)
    monkeypatch.setattr("psi4_lpbevvv._scf.steps._SAFE_GAP", 10.0)
    found = state("lpbevvv", WATER, {}, "energy")
    assert re.search(r"Time, Coulomb and exchange, whole.*Time, Coulomb and exchange  ", output(), re.DOTALL)
    assert (found.iteration_, found.energy()) == (expected.iteration_, pytest.approx(expected.energy(), abs=1e-9))
