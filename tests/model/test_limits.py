"""Past a limit, the error comes before the work is done."""

import pytest

import rarelang
from rarelang.model.context import LARGEST_EXPANSION, Workspace

DOUBLING = "fn f0(x) = x + 1\n" + "".join(f"fn f{i + 1}(x) = f{i}(f{i}(x))\n" for i in range(30))
LOOPS = "for i in range(1000) { for j in range(1000) { for k in range(1000) { S += 1 } } }"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2_000_001, "2,000,000 characters"),
        ("let a = " + "1+" * 200_000 + "1", "300,000 names"),
        ("x ~ Normal(0, 1, size = 1e9)", "200,000 elements"),
        ("x ~ Normal(0, 1, size = 150_000)", "2,000,000 terms"),
        ("let a = eye(1e5)", "200,000 elements"),
        ("walk S = 0; step { for i in range(1e5) { x ~ Normal(i, 1); S += x } }", "2,000,000 terms"),
        (f"walk S = 0; step {{ {LOOPS} }}", "2,000,000 terms"),
        (DOUBLING + "let a = f30(1)", "2,000,000 terms"),
    ],
    ids=["characters", "tokens", "vector", "draws", "matrix", "loop", "loops", "calls"],
)
def test_a_limit_is_seen_early(text, message, monkeypatch):
    spent, spend = [0], Workspace.spend
    monkeypatch.setattr(Workspace, "spend", lambda work, *rest: (spend(work, *rest), spent.append(work.expanded)))
    with pytest.raises(rarelang.ModelError, match=message):
        rarelang.loads(text)
    assert max(spent) < LARGEST_EXPANSION / 10
