"""When the analytic Hessian is known to be right: where the gradient is, and with the values that are listed here."""

import operator

from psi4 import core

from . import options

_SAFE_VALUES: options.SafeValues = {
    "SCF_TYPE": lambda kind: kind in ("DF", "MEM_DF") or not core.has_global_option_changed("SCF_TYPE"),
    "RELATIVISTIC": lambda hamiltonian: hamiltonian == "NO",
    **dict.fromkeys(("PCM", "DDX", "MOM_START"), operator.not_),
}


def obstacle_in_values() -> str | None:
    setting = options.first_unsafe(_SAFE_VALUES)
    return setting and f"the analytic Hessian is not known to be right with {setting}"
