"""The response of a meta-GGA through the harness."""

import numpy as np
import pytest

from response_references import EXCITATIONS, LIKE_PYSCF, META_GGA_SOLUTIONS

from .jobs import compute, job
from .test_harness_response import in_angstrom

pytestmark = pytest.mark.long


def test_excited_states():
    water = in_angstrom("O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692")
    result = compute(job(water, method="td-wb97m-v-fast", keywords=LIKE_PYSCF | {"tdscf_states": [4]}))
    found = [state["excitation_energy"] for state in result.extras["excited_states"]]
    assert found == pytest.approx(EXCITATIONS["wb97m-v"]["singlets", "RPA"], abs=2e-5)


def test_polarisability():
    keywords = {"function_kwargs": {"properties": ["dipole_polarizabilities"]}}
    tensor = compute(job(driver="properties", method="r2scan-rvv10", keywords=keywords)).return_result
    field = np.array([1e-4, 0.0, 0.0])
    perturbed = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": field.tolist(), "d_convergence": 1e-10}
    induced = compute(job(method="r2scan-rvv10", keywords=perturbed)).properties.scf_dipole_moment
    assert np.array(tensor["dipole_polarizabilities"]) @ field == pytest.approx(-induced, rel=5e-5, abs=1e-10)


def test_following_an_instability():
    geometry, _, broken = META_GGA_SOLUTIONS["hydrogen"]
    keywords = {"reference": "uks", "stability_analysis": "follow", **LIKE_PYSCF}
    result = compute(job(in_angstrom(geometry + "\nsymmetry c1"), method="wb97m-v-fast", keywords=keywords))
    assert result.return_result == pytest.approx(broken, abs=2e-5)
