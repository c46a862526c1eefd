"""Flags for the tests that take long or need a server."""

import pytest

OPTIONAL = {"slow": "run the long tests too", "qcfractal": "run the tests that start a QCFractal server"}


def pytest_addoption(parser):
    for name, description in OPTIONAL.items():
        parser.addoption(f"--{name}", action="store_true", help=description)


def pytest_collection_modifyitems(config, items):
    for item in items:
        for name in OPTIONAL:
            if item.get_closest_marker(name) and not config.getoption(name):
                item.add_marker(pytest.mark.skip(reason=f"needs --{name}"))
