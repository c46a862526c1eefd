"""Flags for the tests that take long or need a server."""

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
    left_out = {item for item in items if any(map(item.get_closest_marker, OPTIONAL.keys() - wanted))}
    config.hook.pytest_deselected(items=list(left_out))  # So a skip always means that something is missing.
    items[:] = [item for item in items if item not in left_out]
