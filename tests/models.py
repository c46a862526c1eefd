"""Model molecules, and the paper's formulas in plain NumPy: the twins that the compiled code is held to."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from scipy.integrate import lebedev_rule

from psi4_lpbevvv._grid.atomic import radial_rule
from psi4_lpbevvv._grid.molecular import AtomicGrid, Frame, MolecularGrid
from psi4_lpbevvv._support.threads import ThreadPool

KERNELS = ("vvv", "vvv_raw", "equal_omega", "rvv10", "vv10")
POOL = ThreadPool(2)
seeds = st.integers(0, 2**32 - 1)


def quick(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def paper_e6(kernel, points, weights, rho, sigma, **constants):
    squares = ((points[:, None] - points[None]) ** 2).sum(axis=-1)
    return weights @ paper_integrand(kernel, rho, sigma, **constants)(squares) @ weights


def paper_integrand(kernel, rho, sigma, b=5.9, c=0.0093, beta=16.0, alpha=4.0):
    """That of E6 for each pair, as a function of s: the paper's v0, v and ṽ, without the package's rearrangements."""
    omega = np.sqrt(4 * np.pi * rho / 3 + c * sigma**2 / rho**4)
    kappa = 0.5 * 3 ** (2 / 3) * np.pi ** (5 / 6) * b * rho ** (1 / 6)

    def three_poles(charge, rate, offset):
        def integrand(s):
            first, second = rate[:, None] * s + offset[:, None], rate * s + offset
            return -0.75 * np.outer(charge, charge) / (first * second * (first + second))

        return integrand

    if kernel == "vv10":
        return three_poles(rho, omega, kappa)
    if kernel == "rvv10":  # As in Sabatini, Gorni and de Gironcoli, and in Quantum ESPRESSO.
        return three_poles(rho / kappa**1.5, omega / kappa, np.ones_like(rho))
    eta, mu = rho / omega**1.5, kappa / omega
    if kernel in ("vvv", "vvv_raw"):  # Our addition to the paper.
        eta = eta * rho**2 / (rho**2 + 5e-7**2)
    if kernel == "vvv":
        mu = beta + alpha * beta * np.tanh((mu - beta) / (alpha * beta))
    strength, mu, nu = -0.375 * np.outer(eta, eta), mu[:, None], mu[None]
    if kernel == "equal_omega":
        return lambda s: strength / ((s + mu) * (s + nu) * (s + (mu + nu) / 2))
    c4 = 3 - 3 * (mu + nu) / (2 * beta)
    c5 = 16 * beta**1.5 / (5 * (mu * nu) ** 0.75) + 14 * np.sqrt(mu * nu) / (5 * beta) + (mu + nu) / beta - 8
    return lambda s: strength * (1 / (s + beta) ** 3 + beta * c4 / (s + beta) ** 4 + beta**2 * c5 / (s + beta) ** 5)


def cloud(seed, count=40, size=4.0):
    """Random points, weights, ρ and σ, in the range that molecules have."""
    random = np.random.default_rng(seed)
    rho = 10 ** random.uniform(-5, 1.5, count)
    sigma = (rho * random.uniform(0.3, 4.0, count) * (1 + rho ** (1 / 3))) ** 2
    return random.uniform(-size, size, (count, 3)), random.uniform(0.1, 1.0, count) * 0.01 / (rho + 0.01), rho, sigma


def molecular_grid(centres, radial=16, degree=11, reach=9.0, turned=True, **options):
    """A Becke grid along the principal axes, for atoms of slightly different charges and sizes."""
    directions, angular = lebedev_rule(degree)
    radii, weights = radial_rule(radial, 1.2)
    points = np.hstack([r * directions for r in radii])
    atoms = [AtomicGrid(points, np.outer(weights, angular).ravel(), 1 + 0.2 * (i % 3)) for i in range(len(centres))]
    charges = 1.0 + np.arange(len(centres)) % 3
    arms = centres - np.average(centres, axis=0, weights=charges)
    axes = np.linalg.eigh((arms.T * charges) @ arms)[1] if turned else None
    if turned:  # LAPACK's signs may change with a tiny move. That reorders the points, and screening then steps.
        axes *= np.sign(np.sqrt([2.0, 3.0, 7.0]) @ axes)
    return MolecularGrid(Frame(centres, charges, axes), atoms, POOL, reach, **options)


def promolecule(centres, **grid):
    """Points, weights, ρ and σ of carbon-like atoms: a core and a valence exponential on each."""
    centres = np.array(centres, dtype=float)
    grid = molecular_grid(centres, **grid).grid
    rho, slope = np.zeros(grid.size), np.zeros((3, grid.size))
    for centre in centres:
        offset = grid.points - centre[:, None]
        r = np.linalg.norm(offset, axis=0)
        for electrons, rate in ((2, 11.0), (4, 2.2)):
            shell = electrons * rate**3 / (8 * np.pi) * np.exp(-rate * r)
            rho += shell
            slope -= rate * shell * offset / r
    return grid.points.T, grid.weights, rho, (slope**2).sum(axis=0)


def slope(function, step):
    """The derivative at zero, by a five-point formula."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)
