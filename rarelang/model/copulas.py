"""Copulas, and `Joint`. Each is made of normal, gamma, exponential and uniform draws, which every method can steer."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import INF, ONE, ZERO, Expr, apply, constant, number, select
from rarelang.ir.maths import PI, exp, log, log1p, maximum, minimum, sqrt
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import POSITIVE, Constraint
from rarelang.model.arguments import Given, bind
from rarelang.model.context import Context, as_scalar, as_size, numeric
from rarelang.model.distributions import Distribution, constrain, sized, standard
from rarelang.model.long_arrays import Value, numbers_of, written_out
from rarelang.model.margins import Rank, law_in, of_hazard, rank_of, value_at
from rarelang.model.matrices import cholesky
from rarelang.model.reductions import matrix_product
from rarelang.model.tensors import describe, tensor
from rarelang.support.numbers import format_number
from rarelang.support.records import record

Ranks = Callable[[Context, str], list[Rank]]
_ROUNDING = 1e-9  # of a correlation
_MOST_DIMENSIONS = 2000


@record
class Copula(Distribution):
    """Drawn by itself, it gives uniforms."""

    ranks: Ranks | None = None
    dimension: int = 0


def _copula(ranks: Ranks, dimension: int) -> Copula:
    def draw(context: Context, name: str) -> Value:
        return tensor((each.noted(context) for each in ranks(context, name)), (dimension,))

    return Copula(draw, ranks=ranks, dimension=dimension)


def _parameter(context: Context, given: Given, constraint: Constraint, what: str) -> Expr:
    value = number(as_scalar(given.value, given.span))
    constrain(context, given.array, constraint, what, given.span)
    return value


def _draws(context: Context, law: str, name: str, span: Span, count: int, **arguments: float) -> list[Expr]:
    return list(written_out(standard(context, law, name, span, size=count, **arguments), span))


def _correlated(name: str, given: Given) -> tuple[Callable[[Context, str], list[Expr]], int]:
    """Standard normal draws with that correlation matrix, and their number."""
    matrix, span, what = given.array, given.span, f"the correlation of {name}"
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        hint = "for two margins, write [[1, r], [r, 1]]"
        raise ModelError(f"{what} must be a square matrix, but is {describe(matrix.shape)}", span, hint)
    if (values := numbers_of(matrix)) is not None:
        _require_correlation(values, what, span)

    def draw(context: Context, own: str) -> list[Expr]:
        for item in np.diagonal(numeric(written_out(matrix, span))) if values is None else ():
            context.require(
                abs(item - 1) <= _ROUNDING, f"{what} must have 1 on its diagonal, but has {{}}", [item], span
            )
        shocks = standard(context, "Normal", f"{own}_shock", span, mean=0, sd=1, size=matrix.shape[0])
        return list(written_out(matrix_product(context, cholesky(context, span, matrix), shocks, span), span))

    return draw, matrix.shape[0]


def _require_correlation(values: np.ndarray, what: str, span: Span) -> None:
    faults = {
        "have 1 on its diagonal": np.diag(~(np.abs(np.diag(values) - 1) <= _ROUNDING)),
        "lie between -1 and 1": ~(np.abs(values) <= 1 + _ROUNDING),
        "be symmetric": np.abs(values - values.T) > _ROUNDING,
    }
    for rule, is_wrong in faults.items():
        for i, j in np.argwhere(is_wrong)[:1]:
            mirror = f" and [{j}, {i}] is {format_number(values[j, i])}" * (rule == "be symmetric")
            raise ModelError(f"{what} must {rule}, but [{i}, {j}] is {format_number(values[i, j])}{mirror}", span)
    if (least := np.linalg.eigvalsh(values)[0]) < -_ROUNDING * len(values):
        message = f"{what} must be positive semidefinite, but has the eigenvalue {least:.3g}"
        raise ModelError(message, span, "no variables can have all these correlations at once")


def gaussian(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    scores, dimension = _correlated(name, bind(name, ["correlation"], arguments, span)["correlation"])
    normal = SCALAR_LAWS["Normal"]
    return _copula(lambda *at: [rank_of(normal, z, ZERO, ONE)._replace(score=z) for z in scores(*at)], dimension)


def student(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["correlation", "df"], arguments, span)
    scores, dimension = _correlated(name, bound["correlation"])

    def ranks(context: Context, own: str) -> list[Rank]:
        df = _parameter(context, bound["df"], POSITIVE, f"the df of {name}")
        scale = sqrt(df / context.draw(f"{own}_mixing", SCALAR_LAWS["ChiSquared"], [df], span))
        return [rank_of(SCALAR_LAWS["StudentT"], z * scale, df, ZERO, ONE) for z in scores(context, own)]

    return _copula(ranks, dimension)


def _archimedean(
    constraint: Constraint,
    log_frailty: Callable[[Context, str, Expr, Span], Expr],
    log_hazard: Callable[[Expr, Expr], Expr],
) -> Callable[[str, Sequence[Given], Span], Distribution]:
    """Each uniform is ψ(E / V), with E exponential and ψ the Laplace transform of V (Marshall and Olkin 1988).

    `log_hazard` is log(-log ψ), from θ and log(E / V).
    """

    def made(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
        bound = bind(name, ["theta", "dimension"], arguments, span)
        dimension = as_size(bound["dimension"].value, bound["dimension"].span, f"the dimension of {name}")
        if not 1 <= dimension <= _MOST_DIMENSIONS:
            message = f"the dimension of {name} must be from 1 to {_MOST_DIMENSIONS:,}, but is {dimension}"
            raise ModelError(message, bound["dimension"].span)

        def ranks(context: Context, own: str) -> list[Rank]:
            theta = _parameter(context, bound["theta"], constraint, f"the theta of {name}")
            shared = log_frailty(context, f"{own}_frailty", theta, span)
            shocks = _draws(context, "Exponential", f"{own}_shock", span, dimension, mean=1)
            return [
                of_hazard(log_hazard(theta, x))._replace(inputs=(x, theta))
                for x in (log(each) - shared for each in shocks)
            ]

        return _copula(ranks, dimension)

    return made


def _log_gamma(context: Context, name: str, theta: Expr, span: Span) -> Expr:
    """Of shape 1 / θ. As a gamma draw of a larger shape times a power of a uniform, it does not underflow."""
    larger = context.draw(name, SCALAR_LAWS["Gamma"], [1 + 1 / theta, ONE], span)
    return log(larger) - theta * context.draw(f"{name}_depth", SCALAR_LAWS["Exponential"], [ONE], span)


def _clayton_hazard(theta: Expr, x: Expr) -> Expr:
    """ψ(t) = (1 + t)^(-1 / θ)."""
    return select(x < -40, x, log(select(x > 40, x, log1p(exp(x))))) - log(theta)


def _log_stable(context: Context, name: str, theta: Expr, span: Span) -> Expr:
    """Of index 1 / θ, by Kanter (1975). Its angle is π (1 - u), since a uniform has most digits near 0."""
    u, alpha = exp(-context.draw(f"{name}_depth", SCALAR_LAWS["Exponential"], [ONE], span)), 1 / theta
    wait, angle = context.draw(name, SCALAR_LAWS["Exponential"], [ONE], span), PI * (1 - u)
    sines = [
        log(maximum(apply("sin", each), 5e-324))
        for each in (alpha * angle, (1 - alpha) * angle, PI * minimum(u, 1 - u))
    ]
    return sines[0] + (theta - 1) * (sines[1] - log(wait)) - theta * sines[2]


clayton = _archimedean(POSITIVE, _log_gamma, _clayton_hazard)
gumbel = _archimedean(
    Constraint("finite and at least 1", lambda x: (x >= constant(1)) & (x < INF)),
    _log_stable,
    lambda theta, x: x / theta,
)


def _ranks_of(given: Given, what: str) -> tuple[Ranks, int]:
    if not isinstance(given.value, Copula) or given.value.ranks is None:
        raise ModelError(f"{what} must be a copula, such as ClaytonCopula(2, 3)", given.span)
    return given.value.ranks, given.value.dimension


def flipped(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    ranks, dimension = _ranks_of(bind(name, ["copula"], arguments, span)["copula"], "the argument of Flipped")
    return _copula(lambda *at: [each.flipped for each in ranks(*at)], dimension)


def joint(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["copula", "margins"], arguments, span, optional=["size"])
    (ranks, dimension), margins = _ranks_of(bound["copula"], "the first argument of Joint"), bound["margins"]

    def draw(context: Context, own: str) -> Value:
        listed = margins.value if isinstance(margins.value, list) else [margins.value]
        laws = [law_in(context, each, "each margin of Joint", margins.span) for each in listed]
        flat = [
            (law, at)
            for law, args in laws
            for at in (zip(*(each.flat for each in args), strict=True) if args else [()])
        ]
        flat = flat * dimension if len(flat) == 1 and not isinstance(margins.value, list) else flat
        if len(flat) != dimension:
            raise ModelError(f"the copula joins {dimension} margins, but there are {len(flat)}", margins.span)
        values = (value_at(context, law, rank, *at) for (law, at), rank in zip(flat, ranks(context, own), strict=True))
        return context.work.named(own, tensor(values, (dimension,)))

    return sized(Distribution(draw), bound.get("size"))
