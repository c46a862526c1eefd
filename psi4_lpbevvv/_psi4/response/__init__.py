"""Response in Psi4: TDDFT, polarisabilities and stability analysis."""

from . import stability, states
from .hook import ResponseHook
from .refusals import check_excited_states, check_properties, check_scf
from .stability import following_allowed as scf_options

__all__ = [
    "ResponseHook",
    "check_excited_states",
    "check_properties",
    "check_scf",
    "scf_options",
    "stability",
    "states",
]
