"""Planning time of the light-tailed examples, and the time for a walk with many ways to ruin to reach 1%.

Each figure is also a ratio to a peer of the same run: a fresh process that imports NumPy, scipy.optimize and sympy.
The targets are under 1 s for a plan, and under 5 s for the walk. Run it as `python benchmarks/planning.py`.
"""

from __future__ import annotations

import time
from typing import NamedTuple

from measuring import EXAMPLES, peer_seconds

import rarelang

PLAN_TARGET, WALK_TARGET = 1.0, 5.0  # seconds

MANY_WAYS = """
walk S = zeros(10)
step {
  x ~ MvNormal(-0.5 * ones(10), 0.8 * eye(10) + 0.2 * outer(ones(10), ones(10)))
  S += x
}
stop ruin = first(max(S) >= 20 or PAIRS)
estimate p = prob(ruin < inf)
""".replace("PAIRS", " or ".join(f"S[{i}] + S[{(i + 1) % 10}] >= 24" for i in range(10)))


class Case(NamedTuple):
    example: str
    params: dict[str, float] = {}
    method: str = "auto"
    estimate: str | None = None

    def __str__(self) -> str:
        settings = [f"{name}={value:g}" for name, value in self.params.items()]
        forced = f"({self.method})" if self.method != "auto" else None
        return " ".join(filter(None, [self.example, self.estimate, *settings, forced]))


CASES = [
    Case("gaussian_sum"),
    Case("gaussian_sum", {"b": 400}),
    Case("cramer_lundberg", estimate="ever"),
    Case("cramer_lundberg", {"capital": 20}, estimate="ever"),
    Case("cramer_lundberg", {"capital": 50}, estimate="in_time"),
    Case("sprt"),
    Case("sprt", {"upper": 5}),
    Case("one_sided_chain"),
    Case("one_sided_chain", {"n": 1000}),
    *(Case("orthant_ruin", {"u": u}) for u in (2, 10, 50)),
    *(Case("arma_ruin", {"u": u}) for u in (20, 100)),
    Case("either_ruin", {"u": 3}),
    *(Case("either_ruin", method=method) for method in ("auto", "partition", "tilt")),
    Case("two_sided_sum", {"n": 25}),
    *(Case("two_sided_sum", method=method) for method in ("auto", "tilt")),
    *(Case("two_sided_chain", {"n": n}) for n in (20, 60, 100, 10_000)),
    Case("sphere_crossing", {"c": 20, "n0": 5, "n1": 50}),
    *(Case("sphere_crossing", {"c": c}) for c in (40, 70)),
    Case("erlang_mixture", {"n": 50}),
    Case("erlang_mixture", {"n": 50, "fast_share": 1}),
    Case("erlang_mixture", method="tilt"),
    Case("heston", {"gain": 1.4}, "tilt"),
]


def plan_seconds(case: Case) -> float:
    """Analysis and pilot runs, without the time spent compiling kernels."""
    model = rarelang.load(EXAMPLES / f"{case.example}.rare", params=case.params)
    (result,) = model.run(only=case.estimate, method=case.method, samples=1, seed=1).estimates
    return result.seconds["plan"]


def show(name: str, seconds: float, peer: float, target: float) -> None:
    print(f"{name:<48}{seconds:>9.3f}{seconds / peer:>9.2f}{'' if seconds < target else f'  over {target:g} s'}")


def main() -> None:
    peer = peer_seconds()
    print(f"peer: importing numpy, scipy.optimize and sympy takes {peer:.3f} s\n")
    print(f"{'planning':<48}{'seconds':>9}{'/ peer':>9}")
    for case in CASES:
        show(str(case), plan_seconds(case), peer, PLAN_TARGET)

    began = time.perf_counter()
    result = rarelang.loads(MANY_WAYS).run(rel_error=0.01, seed=1)["p"]
    seconds = time.perf_counter() - began
    print(f"\nfrom text to 1%: p = {result.value:.3e} by {result.method}, {result.status}")
    show("10 dimensions, 20 ways to ruin", seconds, peer, WALK_TARGET)


if __name__ == "__main__":
    main()
