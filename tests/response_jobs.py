"""Short ways to get response from Psi4 in tests, and the independent ways to check it."""

from itertools import cycle

import numpy as np
import psi4
from psi4 import core
from psi4.driver.procrouting.response import scf_response

from psi4_jobs import prepare

C1 = "\nsymmetry c1\nno_com\nno_reorient"
DIRECTION = np.array([2.0, -1.0, 2.0]) / 3.0


def dipole_integrals(state):
    return np.array([matrix.np for matrix in core.MintsHelper(state.basisset()).ao_dipole()])


def start(geometry, environment=None, **options):
    """`environment` sets up a solvent or an embedding."""
    start.molecule = prepare(geometry, **options)  # PE needs an attribute that lives only while Python holds it.
    if environment:
        environment()


def by_finite_field(method, geometry, arguments=None, **options):
    """The polarisability times DIRECTION, from the dipoles of two SCFs."""
    step, dipoles = 1e-4, []
    for field in (step * DIRECTION, -step * DIRECTION):
        perturbed = {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": field.tolist()}
        start(geometry + C1, **options | perturbed | {"d_convergence": 1e-10})
        state = psi4.energy(method, return_wfn=True, **arguments or {})[1]
        dipoles.append(np.tensordot(dipole_integrals(state), state.Da().np + state.Db().np))
    return (dipoles[1] - dipoles[0]) / (2.0 * step)


def by_cphf(method, geometry, arguments=None, **options):
    start(geometry + "\nno_com\nno_reorient", **options)
    psi4.properties(method, properties=["dipole_polarizabilities"], **arguments or {})
    return np.array([[psi4.variable(f"DIPOLE POLARIZABILITY {i}{j}") for j in "XYZ"] for i in "XYZ"]) @ DIRECTION


def error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def excitation_energies(state, count, kind, triplets=False):
    states = scf_response.tdscf_excitations(
        state, states=count, tda=kind == "TDA", triplets="ONLY" if triplets else "NONE"
    )
    return np.array([found["EXCITATION ENERGY"] for found in states])


def _orbitals(state, basis):
    spins = "a" if state.same_a_b_orbs() else "ab"
    return [[getattr(state, f"C{spin}_subset")(basis, part) for part in ("OCC", "VIR")] for spin in spins]


def projected(state, operators):
    """The (occupied, virtual) part of operators that belong to each spin in turn."""
    orbitals = _orbitals(state, "SO" if operators[0].nirrep() > 1 else "AO")
    return [core.triplet(o, matrix, v, True, False, False) for matrix, (o, v) in zip(operators, cycle(orbitals))]


def flattened(state, matrices):
    """One row for each rotation."""
    elements = np.concatenate([block.ravel() for matrix in matrices for block in matrix.nph])
    return elements.reshape(len(matrices) // (1 if state.same_a_b_orbs() else 2), -1)


def rotations(state, irrep, fill=None, count=0):
    """Some rotations of an irrep with elements from fill(size=...), or else every unit rotation."""
    orbitals = _orbitals(state, "SO")

    def zeros():
        return [core.Matrix("x", occupied.coldim(), virtual.coldim(), irrep) for occupied, virtual in orbitals]

    size, out = sum(block.size for matrix in zeros() for block in matrix.nph), []
    for row in fill(size=(count, size)) if fill else np.eye(size):
        out += zeros()
        blocks = [block for matrix in out[-len(orbitals) :] for block in matrix.nph]
        for block, part in zip(blocks, np.split(row, np.cumsum([block.size for block in blocks])), strict=False):
            block[...] = part.reshape(block.shape)
    return out


def whole_matrices(state, irrep, singlet=True):
    """A and B, from the products that Psi4's own TDDFT solver would ask for."""
    units, spins = rotations(state, irrep), 1 if state.same_a_b_orbs() else 2
    products = state.twoel_Hx(units, False, "SO") if singlet else state.twoel_Hx_full(units, False, "SO", False)
    size = len(products) * spins // len(units)
    coulomb = [matrix for place, matrix in enumerate(products) if place % size < spins]
    exchange = [matrix for place, matrix in enumerate(products) if place % size >= spins]
    b = -2 / spins * flattened(state, projected(state, coulomb))
    a = b - flattened(state, state.onel_Hx(units))
    if exchange:
        a += flattened(state, projected(state, exchange))
        b += flattened(state, projected(state, [matrix.transpose() for matrix in exchange]))
    return a, b


def whole_spectrum(state, singlet=True):
    """Every excitation energy, without and with de-excitations, by diagonalising."""
    spectra = {"TDA": [], "RPA": []}
    for irrep in range(state.nirrep()):
        if rotations(state, irrep):
            a, b = whole_matrices(state, irrep, singlet)
            spectra["TDA"] += [*np.linalg.eigvalsh(a)]
            spectra["RPA"] += [*np.sqrt(np.linalg.eigvals((a - b) @ (a + b)).real)]
    return {kind: np.sort(energies) for kind, energies in spectra.items()}
