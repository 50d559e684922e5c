import pytest

from tests.app.studies.driver import Driver


@pytest.fixture
def study(api):
    return Driver(api)


@pytest.fixture
def sqlite_study(sqlite_api):
    return Driver(sqlite_api)
