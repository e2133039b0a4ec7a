import os
import signal

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, which the runs under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_state(tmp_path_factory):
    """Keep the tests' cluster ledgers apart from the user's."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a cluster or a test bed go to one process, and the long ones start first."""
    real = {"docker", "ssh", "spark", "mininet"}
    for item in items:
        group = "containers" if item.path.parent.name == "containers" else item.nodeid.split("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))
    live_files = {item.path for item in items if real & {mark.name for mark in item.iter_markers()}}
    items.sort(key=lambda item: (item.path.parent.name != "containers", item.path not in live_files))
