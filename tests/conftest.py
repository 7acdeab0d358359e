import pytest

pytest.register_assert_rewrite("plain_runs")


@pytest.fixture(params=["native", "numpy"])
def target(request):
    return request.param
