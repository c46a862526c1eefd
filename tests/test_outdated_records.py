"""Which records of a kept QCFractal folder are computed again."""

import runpy
from types import SimpleNamespace

import pytest
from qcelemental.models import Molecule

from references import ROOT

is_outdated = runpy.run_path(str(ROOT / "scripts" / "qcfractal_local" / "outdated.py"))["is_outdated"]

FIELD = {"perturb_h": True, "perturb_dipole": [0.01, 0, 0]}
STATES = {"tdscf_states": [3]}


def record(version, method, keywords, partner="Ne", driver="energy", symmetry="", basis="def2-svp"):
    return SimpleNamespace(
        status="complete",
        provenance=SimpleNamespace(version=version),
        specification=SimpleNamespace(method=method, basis=basis, keywords=keywords, driver=driver),
        molecule=Molecule.from_data(f"He 0 0 0\n{partner} 0 0 4\n{symmetry and 'symmetry ' + symmetry}"),
    )


def arguments(**function_kwargs):
    return {"function_kwargs": function_kwargs}


ONLY_0_1, BOTH, UP_TO_0_3, UP_TO_0_4, NEITHER = ([index < count for index in range(5)] for count in (1, 2, 3, 4, 0))
CASES = {
    "the HJS hole": (UP_TO_0_3, "lpbevvv", {}),
    "the HJS hole in TDDFT": (UP_TO_0_3, "td-lpbevv", STATES),
    "the HJS hole as dft_functional": (UP_TO_0_3, "scf", arguments(dft_functional="LPBEVVV")),
    "tweak": (UP_TO_0_3, "scf", arguments(dft_functional={"name": "a-fast", "xc_functionals": {"A": {"tweak": {}}}})),
    "gradient with a share of MP2": (UP_TO_0_3, "rvv10", {"dft_alpha_c": 0.3}, "Ne", "gradient"),
    "open shell": (UP_TO_0_3, "wb97m-v-fast", {}, "Li"),
    "transition metal": (UP_TO_0_3, "wb97m-v-fast", {}, "Ni"),
    "close centres": (UP_TO_0_3, "wb97m-v-fast", {}, "@H 0 0 0.2\nNe"),
    "undamped tails": (UP_TO_0_3, "wb97m-v-fast", {"lpbevvv_kernel": "VVV_raw"}),
    "rVV10": (ONLY_0_1, "scan-rvv10", {}),
    "rVV10 as the kernel": (ONLY_0_1, "wb97m-v-fast", {"LPBEVVV_KERNEL": "rVV10"}),
    "rVV10 as dft_functional": (ONLY_0_1, "scf", {"Function_Kwargs": {"DFT_Functional": "rVV10"}}),
    "our functional as a dictionary": (ONLY_0_1, "scf", arguments(dft_functional={"name": "wb97m-v-fast"})),
    "a user's own b": (ONLY_0_1, "scf", arguments(dft_functional={"name": "mine-fast"})),
    "unusual b": (ONLY_0_1, "wb97m-v-fast", {"scf__dft_vv10_b": 0.5}),
    "ghost with an ECP": (ONLY_0_1, "wb97m-v-fast", {}, "@Xe"),
    "ghost with an ECP in Psi4's own method": (BOTH, "pbe", {}, "@Xe"),
    "field": (BOTH, "wb97m-v-fast", FIELD),
    "field in Psi4's own method": (BOTH, "hf", FIELD, "Ne", "energy", "c2v"),
    "symmetrised charges": (BOTH, "pbe", {"external_potential_symmetry": True}),
    "charges in a Hessian": (BOTH, "pbe", arguments(external_potentials=[[1, 5, 0, 0]]), "Ne", "hessian"),
    "occupations": (BOTH, "wb97m-v-fast", {"docc": [3, 0, 1, 1]}),
    "X2C": (BOTH, "wb97m-v-fast", {"relativistic": "X2C"}),
    "kernel that was ignored": (BOTH, "wb97m-v", {"lpbevvv_kernel": "equal_omega"}),
    "gradient": (BOTH, "wb97m-v-fast", {}, "Ne", "gradient"),
    "Hessian": (BOTH, "scf", arguments(dft_functional="wb97m-v-fast"), "Xe", "hessian"),
    "TDDFT with COSX": (UP_TO_0_3, "td-wb97x-v-fast", STATES | {"scf_type": "dfdirj+cosx"}),
    "TDDFT with Cholesky integrals": (UP_TO_0_3, "wb97m-v-fast", STATES | {"SCF_TYPE": "CD"}),
    "TDDFT in a solvent": (UP_TO_0_4, "td-wb97m-v-fast", STATES | {"ddx": "true"}),
    "stability in a solvent": (UP_TO_0_4, "wb97m-v-fast", {"stability_analysis": "follow", "pcm": True}),
    "polarisability in a solvent": (
        UP_TO_0_4,
        "wb97m-v-fast",
        {"pcm": 1} | arguments(properties=["dipole_polarizabilities"]),
    ),
    "stability of Hartree-Fock": (BOTH, "hf", {"stability_analysis": "check"}),
    "light ghost": (NEITHER, "wb97m-v-fast", {"d_convergence": 1e-7}, "@Ne"),
    "real atom with an ECP": (NEITHER, "lc-vv10-fast", {}, "Xe"),
    "NAME-fast as dft_functional": (NEITHER, "scf", arguments(dft_functional="wb97m-v-fast")),
    "field in C1": (NEITHER, "wb97m-v-fast", FIELD, "Ne", "energy", "c1"),
    "field that is off": (NEITHER, "wb97m-v-fast", FIELD | {"scf__perturb_h": False}),
    "energy among charges": (NEITHER, "wb97m-v-fast", arguments(external_potentials=[[1, 5, 0, 0]])),
    "energy with COSX": (NEITHER, "wb97m-v-fast", {"scf_type": "dfdirj+cosx"}),
    "energy in PCM": (UP_TO_0_4, "wb97m-v-fast", {"pcm": True}),
    "separable kernel on an open shell": (UP_TO_0_4, "lpbevvv", {}, "Li"),
    "incremental builds": (UP_TO_0_4, "wb97m-v-fast", {"scf_type": "direct", "incfock": True}),
    "frequency of a field": (UP_TO_0_4, "wb97m-v-fast", {"omega": [0.1]}),
    "all-electron xenon": (UP_TO_0_4, "wb97m-v-fast", {}, "Xe", "energy", "", "3-21g"),
    "TDDFT": (UP_TO_0_3, "td-wb97m-v-fast", STATES | {"scf_type": "pk"}),
    "Psi4's own gradient": (NEITHER, "pbe", {}, "Ne", "gradient"),
}


@pytest.mark.parametrize("name", CASES)
def test_only_what_a_version_may_have_got_wrong(name):
    expected, *job = CASES[name]
    assert [is_outdated(record(version, *job)) for version in ("0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0")] == expected
