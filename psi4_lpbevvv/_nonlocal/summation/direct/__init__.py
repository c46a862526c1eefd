"""Direct cubature: every pair of points. It is exact on its grid, and the reference for the faster sums."""

from ...._grid.symmetry import Images
from ...._support.arrays import Floats
from ...._support.threads import ThreadPool
from ...model.parameters import Parameters
from ..interface import Summation
from .pair_sum import PairSum
from .separable_sum import SeparableSum


def direct_sum(parameters: Parameters, points: Floats, pool: ThreadPool, images: Images | None = None) -> Summation:
    """The O(N²) sum, for all kernels. `points` is (3, point)."""
    return SeparableSum(parameters.beta, points, pool) if parameters.separable else PairSum(points, pool, images)
