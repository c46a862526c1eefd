"""A new part or source needs no change to the adapter.

The toy part is a spring between the electrons' centre of charge and z = 0. The toy source holds every exact integral.
"""

from types import SimpleNamespace

import numpy as np
import psi4
import pytest

from psi4_jobs import AMIDOGEN, WATER, output, prepare
from psi4_lpbevvv._scf.fitted_source import SOURCES
from psi4_lpbevvv._scf.part import Build, Part, Response
from psi4_lpbevvv._scf.parts import PARTS
from psi4_lpbevvv._scf.source import Source

STIFFNESS, METHOD = 0.05, "lpbevvv"
TILTED = WATER + "\nsymmetry c1"


class Spring(Part):
    """E = k/2 ⟨z⟩²."""

    name = "Spring"

    def __init__(self, job):
        super().__init__(job)
        self.integrals = psi4.core.MintsHelper(job.orbital_basis)
        self.z = np.array(self.integrals.ao_dipole()[2])

    def build(self, argument):
        stretch = np.vdot(argument.sum(axis=0), self.z)
        return Build(0.5 * STIFFNESS * stretch**2, STIFFNESS * stretch * self.z)

    def gradient(self, matrices):
        total = matrices.sum(axis=0)
        slopes = self.integrals.dipole_grad(psi4.core.Matrix.from_array(total)).np[:, 2].reshape(-1, 3)
        return STIFFNESS * np.vdot(total, self.z) * slopes

    def response(self, matrices, occupied, change, memory):
        def applied(changes, onto):
            on_occupied = np.tensordot(self.z, occupied, 1)
            return STIFFNESS * np.einsum("ftsi,fsi,gsj->gtsj", changes, on_occupied, on_occupied)

        return Response(applied)


class ExactIntegrals(Source):
    """J = (μν|λσ) D_λσ and K = α (μλ|νσ) D_λσ, for a global hybrid."""

    description = "EXACT, AS A TOY"

    def __init__(self, wanted):
        basis = psi4.core.BasisSet.build(psi4.core.get_active_molecule(), quiet=True)
        self.helper, self.atoms, self.alpha = (
            psi4.core.MintsHelper(basis),
            len(wanted.basis.atoms),
            wanted.exchange.alpha,
        )
        self.integrals = np.array(self.helper.ao_eri())

    def contracted(self, integrals, densities):
        coulomb = np.einsum("mnls,...ls->...mn", integrals, densities)
        return coulomb, self.alpha * np.einsum("mlns,...ls->...mn", integrals, densities)

    def build(self, argument, integrals=None):
        matrices = argument.matrices
        coulomb, exchange = self.contracted(self.integrals if integrals is None else integrals, matrices)
        fock = coulomb.sum(axis=0) - 0.5 * len(matrices) * exchange
        return Build(0.5 * np.vdot(matrices, fock), fock)

    def response(self, is_symmetric):
        def matrices(occupied, changes):
            return self.contracted(self.integrals, np.einsum("msi,ntsi->tsmn", occupied, changes))

        return SimpleNamespace(has_exchange=True, keeps_symmetry=True, matrices=matrices)

    def gradient(self, argument):
        slopes = (slope for atom in range(self.atoms) for slope in self.helper.ao_tei_deriv1(atom))
        return np.reshape(
            [self.build(argument, np.reshape(slope.np, self.integrals.shape)).energy for slope in slopes], (-1, 3)
        )


def state(**options):
    prepare(TILTED, basis="6-31g", scf_type="pk", d_convergence=1e-9, **options)
    return psi4.properties(METHOD, properties=["dipole_polarizabilities"], return_wfn=True)[1]


@pytest.fixture
def with_spring():
    PARTS.append(Spring)
    yield
    if Spring in PARTS:
        PARTS.remove(Spring)


def test_energy_and_response_are_those_of_the_closed_form(with_spring):
    """The spring acts as a field f = k⟨z⟩, so E = E₀(f) − f²/2k, and α = α₀(f)/(1 + k α₀(f))."""
    sprung = state()
    alpha = psi4.variable("DIPOLE POLARIZABILITY ZZ")
    field = STIFFNESS * 2.0 * np.vdot(sprung.Da().np, psi4.core.MintsHelper(sprung.basisset()).ao_dipole()[2].np)
    PARTS.remove(Spring)
    in_field = state(perturb_h=True, perturb_with="dipole", perturb_dipole=[0.0, 0.0, field])
    plain = psi4.variable("DIPOLE POLARIZABILITY ZZ")
    expected = in_field.energy() - field * in_field.molecule().nuclear_dipole()[2] - 0.5 * field**2 / STIFFNESS
    assert abs(field) > 5e-4
    assert sprung.energy() == pytest.approx(expected, abs=1e-8)
    assert alpha == pytest.approx(plain / (1.0 + STIFFNESS * plain), rel=1e-4)


def test_gradient_is_the_slope_of_the_energy(with_spring):
    def hydrogen(shift):
        geometry = f"H 0 0 0.3\nH 0 0 {1.7 + shift}\nunits bohr\nno_com\nno_reorient\nsymmetry c1"
        prepare(geometry, basis="6-31g", scf_type="pk", d_convergence=1e-9)

    energies = [hydrogen(shift) or psi4.energy(METHOD) for shift in (1e-3, -1e-3)]
    hydrogen(0.0)
    gradient = psi4.gradient(METHOD).np
    assert abs(gradient[:, 2].sum()) > 0.05  # Only the spring pulls on the whole molecule.
    assert gradient[1, 2] == pytest.approx((energies[0] - energies[1]) / 2e-3, abs=1e-6)


@pytest.mark.parametrize("geometry", [WATER, AMIDOGEN], ids=["RKS", "UKS"])
def test_toy_source_gives_what_psi4s_exact_integrals_give(geometry):
    def results(scf_type):
        prepare(geometry, basis="sto-3g", scf_type=scf_type, d_convergence=1e-9)
        gradient = psi4.gradient("b3lyp-nl-fast").np
        psi4.properties("b3lyp-nl-fast", properties=["dipole_polarizabilities"])
        return psi4.variable("CURRENT ENERGY"), psi4.variable("DIPOLE POLARIZABILITY ZZ"), *gradient.ravel()

    expected = results("pk")
    SOURCES.insert(0, ExactIntegrals)
    try:
        assert results("df") == pytest.approx(expected, abs=1e-7)
    finally:
        SOURCES.remove(ExactIntegrals)
    assert "Coulomb and Exchange    = EXACT, AS A TOY" in output()
