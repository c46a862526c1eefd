"""Flags for the tests that take long or need a server."""

import pytest

OPTIONAL = {
    "long": "run the tests that take many seconds too, as CI does",
    "slow": "run those, and the tests that take minutes",
    "qcfractal": "run the tests that start a QCFractal server",
}


def pytest_addoption(parser):
    for name, description in OPTIONAL.items():
        parser.addoption(f"--{name}", action="store_true", help=description)


def pytest_collection_modifyitems(config, items):
    wanted = {name for name in OPTIONAL if config.getoption(name)} | ({"long"} if config.getoption("slow") else set())
    for item in items:
        for name in OPTIONAL:
            if item.get_closest_marker(name) and name not in wanted:
                item.add_marker(pytest.mark.skip(reason=f"needs --{name}"))
