"""The ways to do the double sum, and the choice among them."""

from .._model.parameters import SEPARABLE_KERNELS, Parameters, require_positive
from .._support.arrays import Floats
from .._support.threads import Team
from .direct import direct_sum
from .interface import Summation
from .multilevel import MultilevelSum

ALGORITHMS = ("df", "fmm", "direct")
DEFAULT_TOLERANCE = 1e-7
_TOLERANCES = (1e-9, 1e-3)
_FINEST_FOR_PAIRS = 1e-7


def require_algorithm(algorithm: str, parameters: Parameters) -> None:
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}. Choose one of: {', '.join(ALGORITHMS)}.")
    if algorithm == "df" and not parameters.separable:
        raise ValueError(
            f"The algorithm df needs a separable kernel ({' or '.join(SEPARABLE_KERNELS)}), and "
            f"{parameters.kernel} is not one. Use fmm or direct."
        )


def require_tolerance(name: str, value: object) -> float:
    tolerance, (low, high) = require_positive(name, value), _TOLERANCES
    if not low <= tolerance <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not at {tolerance:g}.")
    return tolerance


def chosen(requested: str, parameters: Parameters, points: int, tolerance: float) -> str:
    """Direct or fmm: the one asked for, or else the faster. Only direct can beat the tables of vv10 and rvv10."""
    if not parameters.separable and tolerance < _FINEST_FOR_PAIRS:
        return "direct"
    return requested or ("fmm" if points > (15_000 if parameters.separable else 60_000) else "direct")


def summation_on_points(
    algorithm: str, parameters: Parameters, points: Floats, tolerance: float, team: Team
) -> Summation:
    if algorithm == "fmm":
        return MultilevelSum(parameters, points, tolerance, team)
    return direct_sum(parameters, points, team)
