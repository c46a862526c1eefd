"""What Psi4's own settings do to the time and the energy of a whole wb97m-v-fast job.

.venv/bin/python benchmarks/psi4_settings.py [S22 NUMBER]
"""

import sys
from collections.abc import Iterator

import psi4
from _common import print_table, timed
from _psi4_tools import prepare, s22, start

SETTINGS = (
    {},
    {"dft_pruning_scheme": "robust"},
    {"dft_pruning_scheme": "p_slater"},
    {"dft_basis_tolerance": 1e-8},
    {"dft_radial_points": 50},
    {"dft_basis_tolerance": 1e-8, "dft_block_max_points": 512},
)


def rows(geometry: str) -> Iterator[tuple[str, ...]]:
    first = None
    for options in SETTINGS:
        try:
            prepare(geometry, **options)
        except RuntimeError:  # This Psi4 lacks the value.
            continue
        seconds, energy = timed(lambda: psi4.energy("wb97m-v-fast"))
        first = first or (seconds, energy)
        name = ", ".join(f"`{key.upper()} {value}`" for key, value in options.items()) or "defaults"
        yield name, f"{seconds:.3g} s", f"{first[0] / seconds:.2f}", f"{energy - first[1]:+.0e}"


if __name__ == "__main__":
    start()
    number = int(sys.argv[1]) if len(sys.argv) > 1 else 9
    print_table(f"S22 no. {number}", ("settings", "time", "times faster", "change, Eh"), rows(s22(number)))
