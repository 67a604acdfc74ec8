import importlib
import os
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("doubts"):
            item.add_marker(pytest.mark.filterwarnings("ignore::tomodsm.watcher.DoubtWarning"))


@pytest.fixture(autouse=True)
def own_environment():
    """TomoPy leaves its count of threads in the environment after an error, and napari its choice of Qt."""
    with mock.patch.dict(os.environ):
        yield


def _host(name):
    """Import a real host. Its absence skips a test, except in CI."""
    return importlib.import_module(name) if os.environ.get("CI") else pytest.importorskip(name)


@pytest.fixture(scope="session")
def tomopy():
    return _host("tomopy")


@pytest.fixture(scope="session")
def astra():
    return _host("astra")


@pytest.fixture(scope="session")
def napari():
    return _host("napari")


@pytest.fixture(params=["native", "tomopy", "astra"])
def backend(request):
    if request.param != "native":
        request.getfixturevalue(request.param)
    return request.param


@pytest.fixture(scope="session")
def peers(astra):
    return importlib.import_module("peers")


@pytest.fixture(scope="session")
def inside(astra):
    return importlib.import_module("inside")


@pytest.fixture(scope="session")
def measured(tomopy, astra):
    return importlib.import_module("measured")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("TOMODSM_DATA")
    if not folder:
        pytest.skip("TOMODSM_DATA does not name the folder of measured scans")
    return Path(folder)


@pytest.fixture
def command(capsys):
    """Run `tomodsm ...` in this process, and return its status, output and errors."""
    from tomodsm.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
