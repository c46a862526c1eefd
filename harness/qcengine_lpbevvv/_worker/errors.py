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
    "SCFConvergenceError": "convergence_error",
    "ResourceFault": "resource_error",
    "ResourceError": "resource_error",
    "MemoryError": "resource_error",
    "ImportError": "resource_error",
    "OSError": "resource_error",
}
_NO_MEMORY = r"(enough|insufficient|out of|more) memory|bytes before taxes"
# Psi4's C++ raises only RuntimeError.
_BY_TEXT = {
    "resource_error": rf"{_NO_MEMORY}|No space left|scratch directory",
    "convergence_error": r"converge MBIS|MBIS.* converge",
    "random_error": r"PSIO.Error",
    "input_error": (
        r"only for singlets|multiplicity|DOCC|SOCC|point group|Lebedev|LibXC functional"
        r"|not a valid (choice|option)|is not recognized|not (yet )?implemented"
    ),
}
_LAST_EXCEPTION = re.compile(
    r".*Traceback \(most recent call last\):\n(?: [^\n]*\n)+(?:\w+\.)*(?P<name>\w+):?(?P<message>.*)",
    re.DOTALL,
)


def describe(error: Exception) -> dict[str, str]:
    classes, message, report = [cls.__name__ for cls in type(error).__mro__], reason(error), ""
    if inner := _LAST_EXCEPTION.match(whole := getattr(error, "report", str(error))):
        # A failed displacement of Psi4's finite differences comes as text: its output, then its traceback.
        classes, message = [inner["name"]], _without_stack(inner["message"])
        report = f"\n\nThe calculation that failed:\n{whole}"

    error_type = next((_BY_CLASS[name] for name in classes if name in _BY_CLASS), None)
    if error_type is None and classes[0] in ("RuntimeError", "PsiException"):
        by_text = (name for name, text in _BY_TEXT.items() if re.search(text, message, re.IGNORECASE))
        error_type = next(by_text, None)
    if error_type is None:
        return {"error_type": "unknown_error", "message": "".join(traceback.format_exception(error))}
    if "MemoryError" in classes or re.search(_NO_MEMORY, message, re.IGNORECASE):
        message = f"Too little memory. {message}"
    return {"error_type": error_type, "message": message + report}


def reason(error: Exception) -> str:
    return _without_stack(str(error) or str(getattr(error, "message", "")) or type(error).__name__)


def _without_stack(message: str) -> str:
    """Drop the C++ call stack that Psi4 appends."""
    return message.partition("Error occurred in file")[0].replace("Fatal Error:", "").strip()
