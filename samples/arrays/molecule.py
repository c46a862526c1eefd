"""The nonlocal term on a grid of your own: the attraction of two hydrogen-like densities far apart."""

import numpy as np

from psi4_lpbevvv import nonlocal_correlation

SPACING = 0.3
axis = SPACING * (np.arange(40) - 19.5)
atom = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
rho = np.exp(-2.0 * np.linalg.norm(atom, axis=1)) / np.pi
sigma, weights = 4.0 * rho**2, np.full(len(rho), SPACING**3)

one = nonlocal_correlation(atom, weights, rho, sigma).energy
for distance in (30.0, 60.0):
    points = np.vstack([atom, atom + np.array([0.0, 0.0, distance])])
    two = nonlocal_correlation(points, *(np.tile(own, 2) for own in (weights, rho, sigma)), tolerance=1e-9).energy
    c6 = (2.0 * one - two) * distance**6
    print(f"At {distance:.0f} bohr, C6 = {c6:.1f}")

# The exact coefficient of two hydrogen atoms is 6.5, and functionals of this family come within a quarter of it.
assert abs(c6 / 6.5 - 1.0) < 0.25
