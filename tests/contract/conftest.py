import pytest
from cases import EVERY_CASE


@pytest.fixture(params=EVERY_CASE)
def case(request):
    return EVERY_CASE[request.param]
