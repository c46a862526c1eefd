"""Psi4's output file, where Psi4 would describe the empty grid that it is given in the place of the real one."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile

from psi4 import core

_QUADRATURE = re.compile(r"(?<==> Molecular Quadrature <=\n\n)(?: {4}\S.*\n|\n)*")


@contextmanager
def showing_grid(rows: Mapping[str, object]) -> Iterator[None]:
    """Within this, these rows take the place of those under Psi4's heading "Molecular Quadrature"."""
    name, block = core.get_output_file(), "".join(f"    {key:<22} = {value!s:>14}\n" for key, value in rows.items())
    with NamedTemporaryFile(dir=core.IOManager.shared_object().get_default_path()) as captured:
        core.set_output_file(captured.name, False)
        try:
            yield
        finally:
            core.set_output_file(name, True)
            core.print_out(_QUADRATURE.sub(lambda _: block + "\n", Path(captured.name).read_text(errors="replace")))
    for key in ("Total Points", "Spherical Points", "Radial Points"):
        core.set_variable(f"XC GRID {key.upper()}", rows[key])
