"""Figure 1 of the paper: the kernel v(r², μ, ν) and its separable approximation ṽ(r², μ, ν, β) at β = 1.

The curves come from the plugin itself, as the energy of two points with the kernels equal_omega and vvv_raw.
It takes seconds, so there is nothing to resume.
"""

from typing import Any

import _common
import numpy as np
from _common import Floats

from psi4_lpbevvv import nonlocal_correlation

PAIRS = ((0.5, 0.5), (0.5, 1.0), (1.0, 1.0), (1.0, 1.5), (1.5, 1.5))
DISTANCES = np.linspace(0.0, 4.0, 81)
TABULATED = slice(0, None, 10)
_B = 5.9
Curves = dict[tuple[float, float], tuple[Floats, Floats]]


def kernel_values(kernel: str, mu: float, nu: float, distances: Floats) -> Floats:
    """Two points of unit wη have E6 = −¾ v, besides the energy of each alone."""
    # With σ = 0, ω = (4πρ/3)^(1/2) and μ = κ/ω is proportional to ρ^(−1/3).
    mu_at_unit_density = 0.5 * 3 ** (2 / 3) * np.pi ** (5 / 6) * _B / np.sqrt(4 * np.pi / 3)
    rho = (mu_at_unit_density / np.array([mu, nu])) ** 3
    weights = (4 * np.pi * rho / 3) ** 0.75 / rho

    def e6(r: float, present: Any) -> float:
        points = [[0, 0, 0], [0, 0, r]]
        return nonlocal_correlation(points, weights * present, rho, [0, 0], kernel, "direct", b=_B, beta=1.0).e6

    alone = e6(1.0, [1, 0]) + e6(1.0, [0, 1])
    return np.array([-4 / 3 * (e6(r, [1, 1]) - alone) for r in distances])


def ratios(curves: Curves) -> str:
    rows = [
        [f"{mu:g}, {nu:g}", *(f"{x:.3f}" for x in (approximate / exact)[TABULATED])]
        for (mu, nu), (exact, approximate) in curves.items()
    ]
    return _common.table(["μ, ν", *(f"r = {r:g}" for r in DISTANCES[TABULATED])], rows)


def plot(curves: Curves) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    plain, weighted = figure.subplots(1, 2)
    for index, ((mu, nu), (exact, approximate)) in enumerate(curves.items()):
        for axes, factor in ((plain, 1.0), (weighted, DISTANCES**2)):
            axes.plot(DISTANCES, factor * exact, f"C{index}-", label=f"μ = {mu:g}, ν = {nu:g}")
            axes.plot(DISTANCES, factor * approximate, f"C{index}--")
    plain.set(xlabel="r", yscale="log", title="v (solid) and ṽ (dashed), β = 1")
    weighted.set(xlabel="r", title="r²v and r²ṽ")
    weighted.legend()
    return figure


def main() -> None:
    from tqdm import tqdm

    args = _common.parser(__doc__, long_run=False).parse_args()
    curves = {
        pair: (kernel_values("equal_omega", *pair, DISTANCES), kernel_values("vvv_raw", *pair, DISTANCES))
        for pair in tqdm(PAIRS, unit="curve")
    }
    _common.publish(args.output, "figure1", ["The ratio ṽ/v at β = 1.", ratios(curves)], plot(curves))


if __name__ == "__main__":
    main()
