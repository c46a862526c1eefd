"""Rebuild the orbitals from the result alone, as another program would, and integrate them on a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .jobs import compute, job

TRIPLET = {
    "symbols": ["H", "H", "H"],
    "geometry": [0.9, 0.2, -0.3, -0.5, 1.1, 0.6, -0.2, -0.7, 1.0],
    "molecular_charge": 1,
    "molecular_multiplicity": 3,
}


def angular_parts(x, y, z, l, spherical):
    """CCA order and norm: m from -l to l, or alphabetical monomials that share the norm of x^l."""
    if l < 2:
        return [np.ones_like(x)] if l == 0 else [y, z, x] if spherical else [x, y, z]
    if not spherical:
        return [x * x, x * y, x * z, y * y, y * z, z * z]
    root3 = np.sqrt(3)
    return [
        root3 * x * y,
        root3 * y * z,
        z * z - (x * x + y * y) / 2,
        root3 * x * z,
        root3 * (x * x - y * y) / 2,
    ]


def basis_values(basis, centres, points):
    values = []
    for name, centre in zip(basis.atom_map, centres, strict=True):
        x, y, z = (points - centre).T
        for shell in basis.center_data[name].electron_shells:
            (l,), a = shell.angular_momentum, np.array(shell.exponents)
            norms = (2 * a / np.pi) ** 0.75 * (4 * a) ** (l / 2) / np.sqrt([1, 1, 3][l])
            radial = np.exp(-np.outer(x * x + y * y + z * z, a)) @ (norms * shell.coefficients[0])
            values += [radial * part for part in angular_parts(x, y, z, l, shell.harmonic_type == "spherical")]
    return np.array(values).T


@pytest.mark.parametrize(("method", "spherical"), [("lpbevvv", True), ("hf", False)])
@pytest.mark.long
def test_wavefunction_and_properties_agree_with_quadrature(method, spherical):
    request = job(TRIPLET, "properties", method, "cc-pvtz", {"puream": spherical}, version=2)
    request["specification"]["protocols"] = {"wavefunction": "all"}
    result = compute(request)
    wfn, centres = result.wavefunction, result.molecule.geometry

    # A trapezoidal rule, stretched to reach the tails.
    t, step = np.linspace(-2.3, 2.3, 81, retstep=True)
    points = np.stack(np.meshgrid(*[1.8 * np.sinh(t)] * 3), axis=-1).reshape(-1, 3)
    weights = np.prod(step * np.hypot(1.8, points), axis=1)
    values = basis_values(wfn.basis, centres, points)
    overlap = values.T @ (weights[:, None] * values)

    assert not wfn.restricted
    for spin, electrons in (("a", 2), ("b", 0)):
        orbitals, occupations, density, fock, eigenvalues = (
            getattr(wfn, f"scf_{name}_{spin}") for name in ("orbitals", "occupations", "density", "fock", "eigenvalues")
        )
        assert_allclose(orbitals.T @ overlap @ orbitals, np.eye(len(eigenvalues)), atol=2e-3)
        assert occupations.tolist() == [1] * electrons + [0] * (len(eigenvalues) - electrons)
        assert_allclose(orbitals * occupations @ orbitals.T, density, atol=1e-8)
        assert_allclose(orbitals.T @ fock @ orbitals, np.diag(eigenvalues), atol=1e-5)

    charge = -weights * np.sum(values @ wfn.scf_density_a * values, axis=1)
    dipole = centres.sum(axis=0) + charge @ points
    quadrupole = centres.T @ centres + points.T @ (charge[:, None] * points)
    assert_allclose(result.return_result["dipole"], dipole, atol=1e-4)
    assert_allclose(result.return_result["quadrupole"], quadrupole, atol=1e-4)
    assert_allclose(result.properties.scf_dipole_moment, dipole, atol=1e-4)
    populations = np.diag(wfn.scf_density_a @ overlap).reshape(3, -1).sum(axis=1)
    assert_allclose(result.return_result["mulliken_charges"], 1 - populations, atol=1e-4)
