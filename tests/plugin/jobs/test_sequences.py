"""Jobs of several steps: NAME-fast follows the molecule, and stays in the state that NAME has."""

import numpy as np
import psi4
import pytest
from psi4.driver import frac, wrapper_database

from psi4_jobs import HYDROGEN, TIGHT, energy, nonlocal_grid, output, prepare
from side_by_side import ALONG_A_PATH, outcome

NAME, FAST = "wb97x-v", "wb97x-v-fast"
SMALL = {"dft_radial_points": 30, "dft_spherical_points": 50, **nonlocal_grid(20, 50)}
FIXED = "\nsymmetry c1\nno_com\nno_reorient"
CHARGE = [[0.5, 0.0, 0.0, 5.0]]
NUMERICAL = "will take finite differences"


def hydrogen(first, second, frame=FIXED):
    return f"units bohr\nH 0 0 {first}\nH 0 0 {second}{frame}"


def typed_at(molecule, **arguments):
    """NAME's energy of a molecule that is typed where this one is."""
    lines = [f"{molecule.symbol(i)} {x:.12f} {y:.12f} {z:.12f}" for i, (x, y, z) in enumerate(molecule.geometry().np)]
    psi4.core.clean()
    return psi4.energy(NAME, molecule=psi4.geometry("\n".join(["units bohr", *lines]) + FIXED), **arguments)


@pytest.mark.long
@pytest.mark.parametrize("setting", ALONG_A_PATH)
def test_along_a_path_name_fast_does_what_name_does(setting):
    theirs, ours = (outcome(("path", setting), suffix) for suffix in ("", "-fast"))
    assert (theirs.error, ours.error) == ("", "")
    np.testing.assert_allclose(ours.numbers["energies"], theirs.numbers["energies"], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("geometry", "options", "expected"),
    [
        pytest.param("N\nH 1 1.10\nsymmetry c1", {"guess_mix": True}, -55.158749, id="broken symmetry"),
        pytest.param("B\nH 1 1.25", {"mom_start": 3, "mom_occ": [3], "mom_vir": [4]}, -25.200387, id="MOM"),
    ],
)
@pytest.mark.long
def test_an_optimisation_keeps_its_state(geometry, options, expected):
    """The values are those of Psi4's own wb97x-v, with the same input."""
    prepare(geometry, scf_type="df", reference="uks", geom_maxiter=6, **options, **nonlocal_grid(20, 50))
    assert psi4.optimize(FAST) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("option", [{"basis_guess": "sto-3g"}, {"scf_properties": ["MBIS_VOLUME_RATIOS"]}], ids=str)
@pytest.mark.long
def test_an_optimisation_passes_its_second_step(option):
    prepare("H\nH 1 0.76", scf_type="df", reference="rhf", mbis_spherical_points=50, **SMALL, **option)
    assert psi4.optimize(FAST) == pytest.approx(-1.167896, abs=2e-6)


def test_a_users_own_orbitals_still_start_a_gradient_with_mom():
    prepare("B\nH 1 1.25", reference="uks", **SMALL)
    psi4.energy(FAST)
    psi4.set_options({"guess": "read", "mom_start": 1, "mom_occ": [3], "mom_vir": [4]})
    psi4.gradient(FAST)
    assert "Reading orbitals from file" in output()


@pytest.mark.parametrize("place", [(0.0, 1.6), (0.5, 1.8)], ids=["stretched", "shifted"])
def test_a_moved_molecule_among_charges(place):
    molecule = prepare(hydrogen(0.0, 1.3), **SMALL)
    molecule.set_geometry(psi4.core.Matrix.from_array(np.outer(place, [0.0, 0.0, 1.0])))
    moved = psi4.gradient(FAST, external_potentials=CHARGE).np
    found = psi4.energy(FAST, external_potentials=CHARGE)
    assert found == pytest.approx(typed_at(molecule, external_potentials=CHARGE), abs=1e-6)
    np.testing.assert_allclose(moved, psi4.gradient(FAST, external_potentials=CHARGE).np, atol=1e-7)


@pytest.mark.parametrize("frame", ["", "\nno_com\nno_reorient"], ids=["free", "fixed"])
@pytest.mark.long
def test_differences_among_charges_keep_the_typed_frame_and_lose_the_symmetry(frame):
    charge = {"external_potentials": [[0.5, 2.0, 0.0, 4.0]]}
    prepare(hydrogen(0.0, 1.4), **SMALL)
    expected = psi4.gradient(FAST, **charge).np
    _kept = prepare(hydrogen(0.0, 1.4, frame), **SMALL)  # The typed frame is on this Python object.
    np.testing.assert_allclose(psi4.gradient(FAST, dertype=0, **charge).np, expected, atol=2e-5)


def test_a_frame_that_is_fixed_late_is_still_the_typed_one():
    expected = typed_at(prepare(hydrogen(0.0, 1.4), **SMALL), external_potentials=CHARGE)
    molecule = prepare(hydrogen(0.0, 1.4, ""), **SMALL)
    molecule.fix_com(True)
    molecule.fix_orientation(True)
    assert psi4.energy(FAST, external_potentials=CHARGE) == pytest.approx(expected, abs=1e-6)


def test_a_moved_molecule_whose_frame_is_free_is_refused():
    molecule = prepare(hydrogen(0.0, 1.3, ""), **SMALL)
    molecule.set_geometry(psi4.core.Matrix.from_array(np.outer([0.0, 1.6], [0.0, 0.0, 1.0])))
    with pytest.raises(psi4.ValidationError, match="no_reorient"):
        psi4.energy(FAST, external_potentials=CHARGE)


@pytest.mark.parametrize("engine", ["optking", "geometric"])
@pytest.mark.long
def test_an_optimisation_among_charges(engine):
    molecule = prepare(hydrogen(0.0, 1.3, ""), **SMALL)
    found = psi4.optimize(FAST, engine=engine, external_potentials=[[0.02, 0.0, 0.0, 6.0]])
    assert found == pytest.approx(typed_at(molecule, external_potentials=[[0.02, 0.0, 0.0, 6.0]]), abs=1e-6)
    assert np.ptp(molecule.geometry().np[:, 2]) == pytest.approx(1.41, abs=0.02)


def test_a_z_matrix_among_charges():
    molecule = prepare("H\nH 1 0.74", **SMALL)
    psi4.gradient(FAST, external_potentials=CHARGE)
    found = psi4.variable("CURRENT ENERGY")
    assert found == pytest.approx(typed_at(molecule, external_potentials=CHARGE), abs=1e-6)


@pytest.mark.parametrize("dertype", [1, 0])
@pytest.mark.long
def test_the_option_extern_is_the_argument(dertype):
    prepare(hydrogen(0.0, 1.4), **SMALL)
    expected, field = psi4.gradient(FAST, external_potentials=CHARGE).np, psi4.core.ExternalPotential()
    field.addCharge(*CHARGE[0])
    psi4.core.set_global_option_python("EXTERN", field)
    try:
        np.testing.assert_allclose(psi4.gradient(FAST, dertype=dertype).np, expected, atol=2e-5)
        assert psi4.core.get_option("SCF", "EXTERN")
        with pytest.raises(psi4.ValidationError, match="not by both"):
            psi4.energy(FAST, external_potentials=CHARGE)
    finally:
        del psi4.core.EXTERN


def test_gaussian_charges_have_analytic_forces_on_atoms_and_charges():
    def at(atom=0.0, charge=0.0, driver=psi4.energy):
        prepare(hydrogen(0.0, 1.4 + atom), **SMALL, **TIGHT)
        potentials = [[[0.4, 1.0, 0.0, 6.0 + charge]], [[-0.8, 0.0, 0.0, 5.0, 0.5]]]
        return driver(FAST, external_potentials=potentials, return_wfn=True)

    gradient, wfn = at(driver=psi4.gradient)
    assert NUMERICAL not in output()
    assert gradient.np[1, 2] == pytest.approx((at(atom=1e-3)[0] - at(atom=-1e-3)[0]) / 2e-3, abs=2e-6)
    on_charge = wfn.external_pot().gradient_on_charges().np[0, 2]
    assert on_charge == pytest.approx((at(charge=1e-2)[0] - at(charge=-1e-2)[0]) / 2e-2, abs=2e-6)


def test_the_ipi_broker():
    molecule = prepare(hydrogen(0.0, 1.3), **SMALL)
    broker = pytest.importorskip("psi4.driver.ipi_broker").IPIBroker(
        FAST, serverdata=False, molecule=molecule
    )  # It opens no socket.
    for length in (1.3, 1.6):
        force, found = broker.calculate_force(np.outer([0.0, length], [0.0, 0.0, 1.0]))
    assert NUMERICAL not in output()
    assert found == pytest.approx(typed_at(molecule), abs=1e-6)
    np.testing.assert_allclose(force, -psi4.gradient(FAST).np, atol=1e-7)


def test_the_mdi_engine(monkeypatch):
    mdi_engine = pytest.importorskip("psi4.driver.mdi_engine")
    for name in ("Accept_Communicator", "Register_Node", "Register_Command", "Send", "DOUBLE"):
        monkeypatch.setattr(mdi_engine, f"MDI_{name}", lambda *_: None, raising=False)
    monkeypatch.setattr(mdi_engine, "use_mpi4py", False)
    prepare(hydrogen(0.0, 1.3), **SMALL)
    engine = mdi_engine.MDIEngine(FAST, external_potentials=np.array(CHARGE))
    for length in (1.3, 1.6):
        engine.recv_coords([0.0, 0.0, 0.0, 0.0, 0.0, length])
        engine.run_scf()
        gradient = engine.send_forces()
    assert engine.energy == pytest.approx(typed_at(engine.molecule, external_potentials=CHARGE), abs=1e-6)
    np.testing.assert_allclose(gradient, psi4.gradient(FAST, external_potentials=CHARGE).np.ravel(), atol=1e-7)


@pytest.mark.long
def test_frac_traverse_ends_on_the_ions():
    expected = [energy(NAME, f"{ion}\n{HYDROGEN}", scf_type="df", **SMALL) for ion in ("-1 2", "1 2")]
    prepare(HYDROGEN, reference="uks", scf_type="df", **SMALL)
    found = frac.frac_traverse(FAST, frac_start=3, LUMO_occs=[1.0], HOMO_occs=[0.0])
    assert [found[1.0], found[-1.0]] == pytest.approx(expected, abs=2e-6)


@pytest.mark.long
def test_the_database_driver():
    found = []
    for name in (NAME, FAST):
        prepare(HYDROGEN, reference="rhf", **SMALL)
        wrapper_database.database(name, "RGC10", subset=["HeHe-1.0"], cp="on", tabulate=["CURRENT ENERGY"])
        found.append(wrapper_database.DB_RXN["RGC1-HeHe-1.0"]["CURRENT ENERGY"])
    assert abs(found[0]) > 1e-6
    assert found[1] == pytest.approx(found[0], abs=1e-7)
