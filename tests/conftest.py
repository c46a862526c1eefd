"""Flags for the tests that take long or need a server, and the tests that CI repeats on Psi4 1.3.2."""

from fnmatch import fnmatchcase

import pytest

OPTIONAL = {
    "long": "run the tests that take many seconds too, as CI does",
    "slow": "run those, and the tests that take minutes",
    "qcfractal": "run the tests that start a QCFractal server",
}

# Beside the tests that carry the mark old_psi4 themselves. Of a whole file, only the everyday tests count.
OLD_PSI4_FILES = {
    "test_ase.py",
    "test_harness_results.py",
    "test_like_psi4.py",
    "test_references.py",
    "test_refusals.py",
    "test_response.py",
    "test_response_refusals.py",
    "test_stability.py",
}
OLD_PSI4_TESTS = ["test_cphf_of_an_open_shell*", "*beyond_libint*", "*fractional_occupation*", "*ghost*ecp*"]


def pytest_addoption(parser):
    for name, description in OPTIONAL.items():
        parser.addoption(f"--{name}", action="store_true", help=description)


@pytest.hookimpl(tryfirst=True)  # Before -m selects by the marks.
def pytest_collection_modifyitems(config, items):
    wanted = {name for name in OPTIONAL if config.getoption(name)} | ({"long"} if config.getoption("slow") else set())
    for item in items:
        everyday = not any(map(item.get_closest_marker, OPTIONAL))
        if (everyday and item.path.name in OLD_PSI4_FILES) or any(fnmatchcase(item.name, p) for p in OLD_PSI4_TESTS):
            item.add_marker(pytest.mark.old_psi4)
    left_out = {item for item in items if any(map(item.get_closest_marker, OPTIONAL.keys() - wanted))}
    left_out |= {item for item in items if any(mark.args[0] for mark in item.iter_markers("needless_if"))}
    config.hook.pytest_deselected(items=list(left_out))  # So a skip always means that something is missing.
    items[:] = [item for item in items if item not in left_out]
