"""Psi4's output file, where Psi4 would describe the empty grid that it is given in the place of the real one."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile

from psi4 import core

_QUADRATURE = re.compile(r"(?<==> Molecular Quadrature <=\n\n)(?: {4}\S.*\n|\n)*")
_IN_VARIABLES = "Total Points", "Spherical Points", "Radial Points"


@contextmanager
def showing_grid(rows: Mapping[str, object]) -> Iterator[None]:
    """Within this, these rows take the place of those under Psi4's heading "Molecular Quadrature"."""
    block = "".join(f"    {key:<22} = {value!s:>14}\n" for key, value in rows.items())
    with rewritten(lambda text: _QUADRATURE.sub(lambda _: block + "\n", text)) as is_rewritten:
        yield
    if not is_rewritten:
        core.print_out(f"  psi4_lpbevvv: the grid above is a stand-in for this one.\n\n{block}\n")
    for key in _IN_VARIABLES:
        core.set_variable(f"XC GRID {key.upper()}", rows[key])


@contextmanager
def silenced() -> Iterator[None]:
    """Drop what Psi4 prints of a calculation on the side, and what it notes of that one's grid."""
    names = (f"XC GRID {key.upper()}" for key in _IN_VARIABLES)
    values = {name: core.variable(name) for name in names if core.has_variable(name)}
    with rewritten(lambda _text: ""):
        yield
    for name, value in values.items():
        core.set_variable(name, value)


@contextmanager
def rewritten(change: Callable[[str], str]) -> Iterator[bool]:
    """Pass what Psi4 prints through a function, if the output is a file. Say whether it is."""
    if not _goes_to_file(name := core.get_output_file()):
        yield False
        return
    with NamedTemporaryFile(dir=core.IOManager.shared_object().get_default_path()) as captured:
        core.set_output_file(captured.name, False)
        try:
            yield True
        finally:
            core.set_output_file(name, True)
            core.print_out(change(Path(captured.name).read_text(errors="replace")))


def _goes_to_file(name: str) -> bool:
    """After be_quiet(), Psi4 still names its last output, and opening that again would end the quiet."""
    if not Path(name).is_file():
        return False
    size = Path(name).stat().st_size
    core.print_out("\n")
    core.flush_outfile()
    return Path(name).stat().st_size > size
