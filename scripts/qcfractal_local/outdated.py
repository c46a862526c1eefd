"""Which records of a kept folder an earlier version may have got wrong."""

from typing import Any

_SODIUM = 11  # The lightest element with an ECP in the common bases.
_KEYWORDS = ("dft_vv10_b", "dft_vv10_c", "nl_dispersion_parameters", "dft_vv10_rho_cutoff", "frac_start")


def is_outdated(record: Any) -> bool:
    """Version 0.1.0 had another kernel as rvv10, kept the ECPs of ghosts, and lost accuracy at unusual parameters."""
    if record.status != "complete" or record.provenance.version != "0.1.0":
        return False
    molecule, specification = record.molecule, record.specification
    keywords = {name.lower().split("__")[-1]: value for name, value in specification.keywords.items()}
    return bool(
        "rvv10" in f"{specification.method} {keywords.get('lpbevvv_kernel')}".lower()
        or any(name in keywords for name in _KEYWORDS)
        or (molecule.atomic_numbers[~molecule.real] >= _SODIUM).any()
    )
