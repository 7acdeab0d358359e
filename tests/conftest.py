import pytest

pytest.register_assert_rewrite("plain_runs")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("RARELANG_CACHE", raising=False)
        yield


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.setenv("RARELANG_CACHE", "off")


@pytest.fixture(params=["native", "numpy"])
def target(request):
    return request.param
