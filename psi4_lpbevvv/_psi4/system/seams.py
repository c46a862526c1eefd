"""Taking the place of Psi4's functions, and refusing a Psi4 that lacks one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import Any

import psi4

missing: list[str] = []
"""The functions that our methods cannot do without, and that were gone when the plugin was imported."""


def unsupported(reason: str) -> Exception:
    """The error for a Psi4 that the plugin does not understand."""
    return psi4.ValidationError(  # type: ignore[no-any-return]
        f"psi4_lpbevvv cannot run its methods in Psi4 {psi4.__version__}: {reason}. "
        "Use Psi4 1.11, or a newer psi4_lpbevvv."
    )


def require_known_psi4() -> None:
    if missing:
        raise unsupported(f"{missing[0]} is gone")


def required(owner: Any, name: str) -> Any:
    if not hasattr(owner, name):
        raise unsupported(f"{name} is gone")
    return getattr(owner, name)


def override(wavefunction: Any, methods: Mapping[str, Callable[..., Any]]) -> None:
    """Give one wavefunction other methods, for good."""
    for name, method in methods.items():
        required(wavefunction, name)
        setattr(wavefunction, name, method)


@contextmanager
def replaced(owner: Any, name: str, replacement: Any) -> Iterator[None]:
    required(owner, name)
    original = vars(owner)[name]
    setattr(owner, name, replacement)
    try:
        yield
    finally:
        setattr(owner, name, original)


def around(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    """A function that calls `wrapper` with the `original` and its arguments."""

    @wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    return replacement


def wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """Within this, `wrapper` is called in the place of a function, with that function and its arguments."""
    return replaced(owner, name, around(required(owner, name), wrapper))
