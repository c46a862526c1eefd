"""Our functionals, as data that every host shares: the names of the semilocal part, a kernel, b and C."""

from dataclasses import dataclass

VV10_B, VV10_C = 5.9, 0.0093
RANGE_SEPARATION = 1.0 / 3.0
"""Of LPBEVVV's exchange. Like its b and C, it is inferred from the results of the author's program, Priroda 25."""
LAIKOV = "D. N. Laikov, arXiv:2511.04169 (2025)"
VYDROV = "O. A. Vydrov and T. Van Voorhis, J. Chem. Phys. 133, 244103 (2010)"
SABATINI = "R. Sabatini, T. Gorni and S. de Gironcoli, Phys. Rev. B 87, 041108 (2013)"
LAIKOVS_HOLE = "GGA_X_LAIKOV"
"""The exchange that we compute ourselves. Every other name is Libxc's."""


@dataclass(frozen=True)
class Functional:
    """With `omega`, the exchange is short-range, and exact exchange makes up the long range."""

    name: str
    kernel: str
    b: float
    exchange: str
    correlation: str
    citation: str
    omega: float = 0.0
    c: float = VV10_C

    @property
    def has_laikovs_hole(self) -> bool:
        return self.exchange == LAIKOVS_HOLE


FUNCTIONALS = {
    functional.name: functional
    for functional in (
        Functional("lpbevvv", "vvv", VV10_B, LAIKOVS_HOLE, "GGA_C_PBE", LAIKOV, RANGE_SEPARATION),
        Functional("lpbevv", "vv10", VV10_B, LAIKOVS_HOLE, "GGA_C_PBE", LAIKOV, RANGE_SEPARATION),
        Functional("lpbevvv-hjs", "vvv", VV10_B, "GGA_X_HJS_PBE", "GGA_C_PBE", LAIKOV, RANGE_SEPARATION),
        Functional("lpbevv-hjs", "vv10", VV10_B, "GGA_X_HJS_PBE", "GGA_C_PBE", LAIKOV, RANGE_SEPARATION),
        Functional("rvv10", "rvv10", 6.3, "GGA_X_RPW86", "GGA_C_PBE", SABATINI),
        Functional(
            "pbe-rvv10l",
            "rvv10",
            10.0,
            "GGA_X_PBE",
            "GGA_C_PBE",
            citation="H. Peng and J. P. Perdew, Phys. Rev. B 95, 081105 (2017)",
        ),
        Functional(
            "scan-rvv10",
            "rvv10",
            15.7,
            "MGGA_X_SCAN",
            "MGGA_C_SCAN",
            citation="H. Peng, Z.-H. Yang, J. P. Perdew and J. Sun, Phys. Rev. X 6, 041005 (2016)",
        ),
        Functional(
            "r2scan-rvv10",
            "rvv10",
            11.95,
            "MGGA_X_R2SCAN",
            "MGGA_C_R2SCAN",
            citation="J. Ning et al., Phys. Rev. B 106, 075422 (2022)",
        ),
    )
}


def term_of(method: str | None, kernel: str | None, b: float | None, c: float | None) -> tuple[str, float, float]:
    """The kernel, b and C for a function on arrays: those that are given, and otherwise the method's."""
    if method is None:
        method = "rvv10" if str(kernel).lower() == "rvv10" else "lpbevvv"
    functional = FUNCTIONALS.get(str(method).lower())
    if functional is None:
        raise ValueError(
            f"Unknown method {method!r}. Choose one of: {', '.join(FUNCTIONALS)}. For the term of a VV10 functional "
            'such as wB97M-V, give kernel="vv10" with the b and c of that functional.'
        )
    return (
        functional.kernel if kernel is None else kernel,
        functional.b if b is None else b,
        functional.c if c is None else c,
    )
