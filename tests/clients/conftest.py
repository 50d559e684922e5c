import pytest

from tests.clients.stub import Stub


@pytest.fixture
def stub():
    server = Stub()
    yield server
    server.stop()
