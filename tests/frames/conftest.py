import pytest

from tests.designs import sample


@pytest.fixture
def data():
    return sample()
