"""The response that cannot be had is refused before the SCF, with its cause and its way out."""

import psi4
import pytest

from psi4_jobs import HYDROGEN, nonlocal_grid, output, prepare, wavefunction
from psi4_lpbevvv._psi4.settings import gradients as analytic

CHECK = {"stability_analysis": "check", "reference": "uks"}
LINK = {"scf_type": "dfdirj+link"}
STATES = {"tdscf_states": [1]}
HALF_AN_ELECTRON = {"frac_start": 2, "frac_occ": [1], "frac_val": [0.5]}


def polarisability(method):
    return psi4.properties(method, properties=["Dipole_Polarizabilities"])


def excitations(method):
    return psi4.energy("td-" + method)


@pytest.mark.parametrize(
    ("job", "method", "options", "message"),
    [
        (polarisability, "lpbevvv", {"reference": "uks", "save_uhf_nos": True}, "SAVE_UHF_NOS to false"),
        (polarisability, "b3lyp-nl-fast", LINK, "LinK.*df, pk or direct"),
        (polarisability, "rvv10", LINK | {"screening": "density"}, "SCREENING unset"),
        (polarisability, "lpbevvv", {"scf_type": "mem_df", "wcombine": True}, "WCOMBINE"),
        (polarisability, "lpbevvv", {"dft_vv10_postscf": True}, "left out.*DFT_VV10_POSTSCF to false"),
        (polarisability, "lpbevvv", {"scf_type": "out_of_core"}, "OUT_OF_CORE.*pk or direct"),
        (polarisability, "lpbevvv", {"omega": [589, "nm"]}, "only the static response.*OMEGA"),
        (psi4.energy, "lpbevvv", {"stability_analysis": "follow"}, "none for RKS.*REFERENCE to uks"),
        (psi4.energy, "lpbevvv", CHECK | HALF_AN_ELECTRON, "full or empty.*FRAC_START"),
        (excitations, "lpbevvv", {}, "TDSCF_STATES"),
        (excitations, "b3lyp-nl-fast", STATES | {"scf_type": "dfdirj+snlink"}, "symmetric part"),
        (excitations, "b2plyp-nl-fast", STATES, "double hybrids"),
        (excitations, "lpbevvv", STATES | {"dft_vv10_postscf": True}, "left out"),
        (excitations, "lpbevvv", STATES | {"reference": "uks", "tdscf_triplets": "also"}, "RKS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused_before_the_scf(job, method, options, message):
    prepare(HYDROGEN, **options)
    with pytest.raises(psi4.ValidationError, match=message):
        job(method)
    assert "iter " not in output()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("b2plyp-nl-fast", {"save_jk": True}, "double hybrids"),
        ("lpbevvv", {"save_jk": True, "scf_type": "out_of_core"}, "OUT_OF_CORE"),
        ("lpbevvv", {"save_jk": True, "dft_vv10_postscf": True}, "left out"),
        ("lpbevvv", {"reference": "uks"}, "SAVE_JK"),
    ],
    ids=["double hybrid", "integrals", "post-SCF", "no integrals"],
)
def test_refused_for_a_finished_wavefunction(method, options, message):
    state = wavefunction(method, HYDROGEN, **options, **nonlocal_grid(20, 50))
    psi4.core.clean_options()  # What counts is what the SCF had.
    with pytest.raises(psi4.ValidationError, match=message):
        state.cphf_solve([], 1e-4, 10, 0)
    psi4.set_options(STATES)
    with pytest.raises(psi4.ValidationError, match=message):
        psi4.tdscf(state)


def test_option_of_a_later_psi4_is_refused(monkeypatch):
    monkeypatch.setattr(analytic, "unlisted_option", lambda: "NEW_SOLVENT")
    prepare(HYDROGEN)
    with pytest.raises(psi4.ValidationError, match="not known to be right with the option NEW_SOLVENT"):
        polarisability("lpbevvv")


def test_scripts_own_perturbation_is_refused_where_its_meaning_is_open():
    state = wavefunction("lpbevvv", HYDROGEN, reference="uks", save_jk=True)
    state.set_external_cpscf_perturbation("mine", lambda change: change)
    with pytest.raises(psi4.ValidationError, match=r"'mine'.*RKS singlets in C1"):
        state.cphf_solve([], 1e-4, 10, 0)


def test_rotation_of_the_wrong_shape():
    state = wavefunction("lpbevvv", HYDROGEN, save_jk=True)
    with pytest.raises(psi4.ValidationError, match=r"\(occupied, virtual\) matrix"):
        state.cphf_Hx([psi4.core.Matrix(3, 1)])
