"""Psi4's own quadrature of the semilocal part, while the plugin does that work, and what a script sees of it.

Psi4 has no switch for its quadrature, but on a grid without points it costs nothing and gives zero. The real grid,
whose weights cost N³, is built only when something asks for it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, NoReturn

from psi4 import ValidationError, core

from ..._grid.molecular import Layout
from ..system import output, overrides, seams

# Psi4 sizes its work arrays once, by its first grid. This one has full blocks, which every function reaches.
_SIZING_GRID = {
    "DFT_RADIAL_POINTS": 1,
    "DFT_SPHERICAL_POINTS": 6,
    "DFT_PRUNING_SCHEME": "NONE",
    "DFT_NUCLEAR_SCHEME": "STRATMANN",
    "DFT_BLOCK_SCHEME": "NAIVE",
    "DFT_BASIS_TOLERANCE": 0.0,
}
_EMPTY_GRID = {**_SIZING_GRID, "DFT_WEIGHTS_TOLERANCE": 1e300}


@contextmanager
def built_without_grid(real_grid: Layout) -> Iterator[None]:
    """A wavefunction that is made within this gets a grid of no cost, which must then be emptied."""
    with _showing(real_grid), overrides.overridden(_SIZING_GRID):
        yield


def _showing(grid: Layout) -> AbstractContextManager[None]:
    names = "Radial Scheme", "Pruning Scheme", "Nuclear Scheme", "Radial Points", "Spherical Points"
    rows = {name: core.get_option("SCF", "DFT_" + name.upper().replace(" ", "_")) for name in names}
    return output.showing_grid({"Integrated by": "PSI4_LPBEVVV", **rows, "Total Points": grid.size})


class HostPotential:
    """The VBase of a wavefunction. `original_state` puts the options of its SCF in force, and checks its molecule."""

    def __init__(self, potential: Any, original_state: Callable[[], AbstractContextManager[None]]) -> None:
        if not isinstance(potential, core.VBase):
            raise seams.unsupported("its V_potential() is no VBase")
        self.as_it_is, self._original_state = potential, original_state
        self.is_empty = False

    def empty(self) -> None:
        with overrides.overridden(_EMPTY_GRID):
            self.as_it_is.initialize()
        self.is_empty = True

    def with_grid(self) -> Any:
        if self.is_empty:
            with self._original_state():
                core.prepare_options_for_module("SCF")
                self.as_it_is.initialize()
                if not self._fits_work_arrays():
                    with overrides.overridden({"DFT_BASIS_TOLERANCE": 0.0}):
                        self.as_it_is.initialize()
            if not self._fits_work_arrays():
                raise seams.unsupported("its grid cannot be built again for the same work arrays")
            self.is_empty = False
        return self.as_it_is

    def _fits_work_arrays(self) -> bool:
        """Psi4 takes the length of their rows from the present grid, so that must have as many functions on a block."""
        return bool(self.as_it_is.grid().max_functions() == self.as_it_is.properties()[0].max_functions())

    @contextmanager
    def skipped(self) -> Iterator[None]:
        """Within this the grid is empty, so that Psi4's gradient leaves its quadrature out."""
        was_empty = self.is_empty
        if not was_empty:
            self.empty()
        try:
            yield
        finally:
            if not was_empty:
                self.with_grid()


class _VBaseStandIn:
    """Passes for a VBase, which Python cannot subclass around an existing object, and hands on what it lacks."""

    def __init__(self, potential: Callable[[], Any]) -> None:
        self._potential = potential

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._potential(), name)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return core.VBase


class KnownValues(_VBaseStandIn):
    """For the end of Psi4's SCF, which reads the number of electrons on the grid."""

    def __init__(self, potential: Any, values: Callable[[], dict[str, float]]) -> None:
        super().__init__(lambda: potential)
        self.quadrature_values = values


class SemilocalOnly(_VBaseStandIn):
    """A VBase that was made from the functional of one of our wavefunctions. Its grid and its points can be used."""

    def _refuse(self, *_args: Any, **_kwargs: Any) -> NoReturn:
        raise ValidationError(
            "psi4_lpbevvv: this VBase was built from wfn.functional(), which cannot hold the nonlocal term. "
            "Call set_D() and compute_V() on wfn.V_potential(), which holds it."
        )

    compute_V = compute_Vx = compute_gradient = compute_hessain = _refuse  # The last is spelt as in Psi4.


class Added(NamedTuple):
    """What a VBase lacks: the energies "XC" and "VV10", and a Fock matrix for each spin."""

    energies: dict[str, float]
    potentials: list[Any]


class WholePotential(_VBaseStandIn):
    """What V_potential() gives a script: Psi4's VBase on its real grid, with what that lacks.

    `added` takes Psi4's density matrices. `densities` are those of the wavefunction, and `term_energy` is the term of
    its last step.
    """

    def __init__(
        self,
        host: HostPotential,
        added: Callable[[Sequence[Any]], Added],
        densities: Sequence[Any],
        term_energy: float,
    ) -> None:
        super().__init__(host.with_grid)
        self._added, self._densities, self._term_energy = added, densities, term_energy
        self._values: dict[str, float] = {}

    def set_D(self, densities: Sequence[Any]) -> None:
        self._potential().set_D(densities)
        self._densities = [density.clone() for density in densities]

    def compute_V(self, potentials: Sequence[Any]) -> None:
        self._potential().set_D(self._densities)
        self._potential().compute_V(potentials)
        added, values = self._added(self._densities), self._potential().quadrature_values()
        self._values = values | {
            "FUNCTIONAL": values["FUNCTIONAL"] + added.energies["XC"],
            "VV10": added.energies["VV10"],
        }
        for potential, ours in zip(potentials, added.potentials, strict=True):
            potential.add(ours)

    def quadrature_values(self) -> dict[str, float]:
        if not self._values:
            self.compute_V([density.clone() for density in self._densities])
            self._values["VV10"] = self._term_energy
        return dict(self._values)

    def compute_Vx(self, *_args: Any, **_kwargs: Any) -> NoReturn:
        raise ValidationError(
            "psi4_lpbevvv: compute_Vx() of a VBase would leave out the response of the nonlocal term. "
            "Use wfn.twoel_Hx(), which has it."
        )

    def compute_gradient(self) -> NoReturn:
        raise ValidationError(
            "psi4_lpbevvv: the derivatives of a VBase would leave out the nonlocal term. Use gradient() or hessian()."
        )

    compute_hessain = compute_gradient
