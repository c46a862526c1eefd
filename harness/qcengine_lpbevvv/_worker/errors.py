"""Sort what Psi4 and the plugin raise into QCEngine's error types."""

import re
import traceback


class InputFault(Exception):
    """The job cannot run anywhere as it stands."""


class ResourceFault(Exception):
    """The job could run on another machine or installation."""


# By name, because Psi4, its qcdb and QCElemental each have their own classes, which vary with the version.
_BY_CLASS = {
    "InputFault": "input_error",
    "ValidationError": "input_error",
    "BasisSetNotFound": "input_error",
    "BasisSetFileNotFound": "input_error",
    "BasisSetNotDefined": "input_error",
    "ManagedMethodError": "input_error",
    "NotAnElementError": "input_error",
    "UpgradeHelper": "input_error",
    "ConvergenceError": "convergence_error",
    "ResourceFault": "resource_error",
    "ResourceError": "resource_error",
    "MemoryError": "resource_error",
    "ImportError": "resource_error",
    "OSError": "resource_error",
}
_NO_MEMORY = r"(enough|insufficient|out of|more) memory|bytes before taxes|MemoryError"
# Psi4's C++ raises only RuntimeError, and its finite differences wrap an error in a generic one.
_BY_TEXT = {
    "resource_error": rf"{_NO_MEMORY}|No space left|scratch directory",
    "convergence_error": r"Could not converge",
    "random_error": r"PSIO.Error",
    "input_error": (
        r"only for singlets|multiplicity|DOCC|SOCC|point group|Lebedev|LibXC functional"
        r"|not a valid (choice|option)|is not recognized|not (yet )?implemented"
    ),
}


def describe(error: Exception) -> dict[str, str]:
    message = reason(error)
    by_class = (_BY_CLASS[cls.__name__] for cls in type(error).__mro__ if cls.__name__ in _BY_CLASS)
    error_type = next(by_class, None)
    if error_type is None and type(error).__name__ in ("RuntimeError", "UnknownError", "PsiException"):
        by_text = (name for name, text in _BY_TEXT.items() if re.search(text, message, re.IGNORECASE))
        error_type = next(by_text, None)
    if error_type is None:
        return {"error_type": "unknown_error", "message": "".join(traceback.format_exception(error))}
    if error_type == "resource_error" and re.search(_NO_MEMORY, repr(error), re.IGNORECASE):
        message = f"Too little memory. {message}"
    return {"error_type": error_type, "message": message}


def reason(error: Exception) -> str:
    """An error's message, without the C++ call stack that Psi4 appends."""
    text = str(error) or str(getattr(error, "message", "")) or type(error).__name__
    return text.partition("Error occurred in file")[0].replace("Fatal Error:", "").strip()
