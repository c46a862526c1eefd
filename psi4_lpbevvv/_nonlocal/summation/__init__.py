"""The ways to do the double sum, and where each can be trusted."""

from ..model.parameters import SEPARABLE_KERNELS, Parameters, require_between

ALGORITHMS = ("df", "fmm", "direct")
DEFAULT_TOLERANCE = 1e-7
_TOLERANCES = (1e-9, 1e-3)
_FINEST_FOR_PAIRS = 1e-7
_USUAL_B = (3.0, 100.0)
_USUAL_C = (0.003, 0.1)


def require_algorithm(algorithm: str, parameters: Parameters) -> None:
    if algorithm not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm {algorithm!r}. Choose one of: {', '.join(ALGORITHMS)}.")
    if algorithm == "df" and not parameters.separable:
        raise ValueError(
            f"The algorithm df needs a separable kernel ({' or '.join(SEPARABLE_KERNELS)}), and "
            f"{parameters.kernel} is not one. Use fmm or direct."
        )


def require_tolerance(name: str, value: object) -> float:
    return require_between(name, value, *_TOLERANCES)


def is_usual(parameters: Parameters) -> bool:
    """Whether b and C leave the kernel as wide as the mesh, the thinned cores and the local partition assume."""
    return _USUAL_B[0] <= parameters.b <= _USUAL_B[1] and _USUAL_C[0] <= parameters.c <= _USUAL_C[1]


def obstacle_to_mesh(parameters: Parameters, tolerance: float) -> str | None:
    """Why only the direct sum is accurate enough, if that is so."""
    if parameters.separable:
        return None
    if tolerance < _FINEST_FOR_PAIRS:
        return f"fmm does not reach a tolerance below {_FINEST_FOR_PAIRS:g} with this kernel"
    if not is_usual(parameters):
        return "fmm is accurate only for b from {:g} to {:g} and C from {:g} to {:g}".format(*_USUAL_B, *_USUAL_C)
    return None
