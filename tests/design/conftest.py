import pytest

from tests.design.helpers import sample


@pytest.fixture
def data():
    return sample()
