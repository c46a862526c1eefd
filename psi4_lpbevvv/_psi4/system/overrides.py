"""Showing Psi4 other values of its SCF options for a while."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager

from psi4 import core
from psi4.driver import p4util


def changed(name: str) -> bool:
    """Whether an SCF option has been set."""
    return bool(core.has_option_changed("SCF", name))


def restoring(names: Sequence[str]) -> ExitStack:
    """A context after which some SCF options are as they are now."""
    stack = ExitStack()
    stack.callback(p4util.OptionsState(*(["SCF", name] for name in names)).restore)
    return stack


@contextmanager
def hidden(*names: str) -> Iterator[None]:
    """Make SCF options look unset, so that Psi4 does not act on them."""
    with restoring(names):
        for name in names:
            core.revoke_global_option_changed(name)
            core.revoke_local_option_changed("SCF", name)
        yield


@contextmanager
def overridden(values: Mapping[str, object]) -> Iterator[None]:
    with restoring(list(values)):
        for name, value in values.items():
            core.set_local_option("SCF", name, value)
        yield


def at_most(name: str, limit: float) -> AbstractContextManager[None]:
    """Lower a threshold to a limit, if it is above."""
    return overridden({name: limit} if core.get_option("SCF", name) > limit else {})
