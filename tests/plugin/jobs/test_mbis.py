"""Our MBIS atoms beside Psi4's, for one wavefunction."""

import numpy as np
import psi4
import pytest
import qcelemental

from psi4_jobs import AMIDOGEN, WATER, output, prepare, wavefunction

OURS = "MBIS Charges (psi4_lpbevvv)"
MOLECULES = {
    "water": WATER,
    "radical": AMIDOGEN,
    "anion": "-1 1\nO 0 0 0\nH 0 0 0.97",
    "salt": "K 0 0 0\nBr 0 0 2.8",
    "atom": "Ar",
}


def mbis_variables(state):
    return {name: np.array(value) for name, value in state.variables().items() if name.startswith("MBIS")}


def assert_like_psi4s(state, task="MBIS_CHARGES"):
    ours, properties = mbis_variables(state), psi4.core.OEProp(state)
    assert output().count(OURS) >= 1
    for name in filter(state.has_array_variable, ours):
        state.del_array_variable(name)
    properties.add(task)
    properties.compute()
    theirs = mbis_variables(state)
    assert ours.keys() == theirs.keys() >= {"MBIS CHARGES", "MBIS OCTUPOLES"}
    for name, value in theirs.items():
        np.testing.assert_allclose(ours[name], value, atol=1e-4, rtol=1e-5, err_msg=name, strict=True)


@pytest.mark.parametrize("geometry", MOLECULES.values(), ids=MOLECULES)
def test_charges_and_multipoles(geometry):
    state = wavefunction("pbe-fast", geometry, basis="def2-svp", scf_type="df")
    psi4.oeprop(state, "MBIS_CHARGES")
    assert_like_psi4s(state)


@pytest.mark.slow
@pytest.mark.parametrize("partner", [1, 9], ids=["hydride", "fluoride"])
@pytest.mark.parametrize("number", range(1, 37))
def test_each_element(number, partner):
    """Any density will do, so the SCF need not converge."""
    geometry = f"{qcelemental.periodictable.to_E(number)} 0 0 0\n{'HF'[partner > 1]} 0 0 {1.2 if number < 11 else 1.7}"
    rough = {"basis": "def2-svp", "scf_type": "df", "fail_on_maxiter": False, "maxiter": 10, "mbis_maxiter": 5000}
    state = wavefunction("pbe0-fast", geometry, **rough, mbis_radial_points=50, mbis_spherical_points=110)
    psi4.oeprop(state, "MBIS_CHARGES")
    assert_like_psi4s(state)


@pytest.mark.long
def test_other_routes_and_volume_ratios():
    prepare(WATER, reference="rhf")
    assert_like_psi4s(psi4.properties("lpbevvv", properties=["MBIS_CHARGES"], return_wfn=True)[1])
    assert_like_psi4s(
        wavefunction("pbe-fast", WATER, scf_properties=["MBIS_VOLUME_RATIOS"], reference="rhf"), "MBIS_VOLUME_RATIOS"
    )


def test_psi4s_methods_and_ecps_are_left_to_psi4():
    psi4.oeprop(wavefunction("pbe", WATER), "MBIS_CHARGES")
    with pytest.raises(RuntimeError, match="ECP"):
        psi4.oeprop(wavefunction("pbe-fast", "Cl 0 0 0\nH 0 0 1.3", basis="lanl2dz"), "MBIS_CHARGES")
    assert OURS not in output()
