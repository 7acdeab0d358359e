import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does. Idle threads would spin on the other core
pytest.register_assert_rewrite("plain_runs")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("RARELANG_DEBUG", "1")  # a fault of our own is raised, and not reported as a warning
        patch.delenv("RARELANG_CACHE", raising=False)
        yield


@pytest.fixture(autouse=True)
def _fresh_plans(monkeypatch):
    """So that no test depends on one before it. Stored plans are tested in processes of their own."""
    monkeypatch.setattr("rarelang.running.estimate.remembered", lambda problem, method, engine, derive: derive())


@pytest.fixture(params=["native", "numpy"])
def target(request):
    return request.param
