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
        ("x ~ Normal(0, 1, size = 1e9)", "the limit is"),
        ("x ~ Normal(0, 1, size = 1_000_001)", "1,000,000 elements"),
        ("let a = eye(1e5)", "5,000,000 elements"),
        ("x ~ MvNormal(zeros(2001), eye(2001))", "at most 2,000 rows"),
        ("x ~ Normal(0, 1, size = 150_000); link x", "element by element, and then .* 2,000,000 terms"),
        ("walk S = 0; step { for i in range(1e7) { x ~ Normal(i, 1); S += x } }", "2,000,000 terms"),
        (f"walk S = 0; step {{ {LOOPS} }}", "2,000,000 terms"),
        (DOUBLING + "let a = f30(1)", "2,000,000 terms"),
    ],
    ids=["characters", "tokens", "vector", "draws", "matrix", "covariance", "scalars", "loop", "loops", "calls"],
)
def test_a_limit_is_seen_early(text, message, monkeypatch):
    spent, spend = [0], Workspace.spend
    monkeypatch.setattr(Workspace, "spend", lambda work, *rest: (spend(work, *rest), spent.append(work.expanded)))
    with pytest.raises(rarelang.ModelError, match=message):
        rarelang.loads(text)
    assert max(spent) < LARGEST_EXPANSION / 10
