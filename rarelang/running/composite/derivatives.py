"""The derivatives of a result in some params: from one set of paths where that serves, and else by differences."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.structure.lattices import Lattices
from rarelang.diagnostics.concerns import Concern
from rarelang.errors import ModelError, NotApplicable, Span
from rarelang.methods.selection.registry import EXACT
from rarelang.model.model import Model, Query
from rarelang.model.tensors import element_name
from rarelang.report.results import Estimate, strict
from rarelang.running.composite.differences import NO_DERIVATIVE, ROUGH, differenced
from rarelang.running.composite.slopes import Moved, Slopes
from rarelang.running.composite.stages import Figure, Stages
from rarelang.running.composite.vectors import needs_its_own_runs

Param = tuple[str, tuple[int, ...]]
"""A name, and the index of an element."""

Answer = Callable[[Stages, Sequence[str], Mapping[str, Figure]], list[Figure]]

_NUDGES = (1e-7, 1e-9, 1e-11, 1e-13)  # of a param. The finer are for laws far narrower than their param is large
_FEW = 8  # params, for which differences are tried where scores fail, or where a chain is solved exactly


class _Derivatives:
    def __init__(self, stages: Stages, result: str, answer: Answer, known: Mapping[str, Figure]) -> None:
        self._stages, self._result, self._answer = stages, result, answer
        self.base = known.get(result) or answer(stages.within("itself", 0.3, ROUGH), [result], known)[0]
        self._steps = self._numbers_at_steps(stages.model)

    def value(self, param: Param) -> float:
        return float(np.asarray(self._stages.model.parameters[param[0]])[param[1]])

    def _at(self, param: Param, step: float) -> Model:
        values = np.array(self._stages.model.parameters[param[0]], dtype=float)
        values[param[1]] += step
        return self._stages.at({param[0]: values.tolist()})

    def _numbers_at_steps(self, model: Model) -> list[object]:
        return [Lattices(model, model.queries[each]).numbers_at_steps() for each in model.queries_behind(self._result)]

    def moved(self, param: Param, nudges: Sequence[float] = _NUDGES) -> Moved:
        """Raises `NotApplicable` if there is no derivative."""
        label, value = element_name(*param), self.value(param)
        step = (value + nudges[0] * (abs(value) or 1)) - value
        if not math.isfinite(value):
            raise NotApplicable(f"there is no derivative in {label}, which is not finite")
        try:
            found = Moved(self._at(param, step), step, 1 / (abs(value) or 1))
            if value in (0, 1):  # where a range may end
                self._at(param, -step)
        except ModelError as error:
            if nudges[1:] and value not in (0, 1) and value != round(value):  # it may be near the end of its range
                return self.moved(param, nudges[1:])
            raise NotApplicable(f"there is no derivative in {label}: just beside its value, {error.message}") from None
        if self._numbers_at_steps(found.model) != self._steps:
            raise NotApplicable(f"{self._result} is a step function of {label}, which meets values on a lattice")
        return found

    def _room(self, param: Param) -> float:
        """The widest step at which the model loads."""
        step = abs(self.value(param)) / 2 or 1e3
        for _ in range(40):
            with contextlib.suppress(ModelError):
                self._at(param, step), self._at(param, -step)
                break
            step /= 2
        return 0.63 * step

    def by_differences(self, param: Param, share: float, least: float) -> Figure:
        stages, count = self._stages.within(element_name(*param), share), itertools.count()

        def estimator(step: float, rel_error: float, own_share: float) -> Figure:
            inner = stages.within(f"point {next(count)}", own_share, rel_error, self._at(param, step))
            return self._answer(inner, [self._result], {})[0]

        size, goal = abs(self.value(param)), stages.goal.rel_error or ROUGH
        return differenced(estimator, self.base, size, self._room(param), goal, least / (size or 1))

    def _by_scores(self, moved: Mapping[Param, Moved], *, is_joint: bool) -> dict[Param, Figure]:
        model, name = self._stages.model, self._result
        kind = (
            model.composites[name].kind
            if name in model.composites
            else name in model.queries and model.queries[name].kind
        )
        if kind not in ("prob", "expect", "quantile", "shortfall") or needs_its_own_runs(
            self._stages, model.queries[name]
        ):
            return {}
        slopes = Slopes(self._stages.within("scores", 0.6 if len(moved) <= _FEW else 1), name, kind)
        served = {param: each for param, each in moved.items() if slopes.serves(each)}
        try:
            found = slopes.figures(list(served.values()), is_joint=is_joint) if served else []
        except NotApplicable:
            return {}
        except ModelError:  # a score is undefined, or its nudge too wide
            return self._by_finer_scores(served, is_joint=is_joint)
        return dict(zip(served, found, strict=True))

    def _by_finer_scores(self, moved: Mapping[Param, Moved], *, is_joint: bool) -> dict[Param, Figure]:
        """Halves them until one is alone, since a finer nudge has fewer digits."""
        if len(listed := list(moved.items())) > 1:
            first, second = (self._by_scores(dict(listed[k::2]), is_joint=is_joint) for k in (0, 1))
            return first | second
        ((param, own),) = listed
        finer = [each for each in _NUDGES if each < 0.1 * own.step * own.unit]
        return self._by_scores({param: self.moved(param, finer)}, is_joint=is_joint) if finer else {}

    def _is_on_a_lattice(self, query: Query) -> bool:
        model = self._stages.model
        is_quantile = query.kind == "quantile" and self._result not in model.composites
        return is_quantile and not self.base.summary.error and not Lattices(model, query).is_smooth(query.subject)

    def figures(self, moved: Mapping[Param, Moved], *, is_joint: bool) -> dict[Param, Figure]:
        if not self.base.is_sound:
            return dict.fromkeys(moved, self.base.stating(math.nan, math.nan))
        is_few, query = len(moved) <= _FEW, self._stages.model.queries.get(self._result)
        if query is not None and self._is_on_a_lattice(query):
            text = "a quantile on a lattice stays put or jumps, and has no slope; ask for the shortfall"
            return dict.fromkeys(moved, self.base.stating(math.nan, math.nan).flagged(Concern(NO_DERIVATIVE, text)))
        found = {} if is_few and self.base.lead.method == EXACT else self._by_scores(moved, is_joint=is_joint)
        rest = [each for each in moved if each not in found or (is_few and not found[each].is_sound)]
        for param in rest:
            least = max((abs(self.elasticity(*each)[0]) for each in found.items() if each[1].is_sound), default=0.1)
            found[param] = self.by_differences(param, min(2 / len(rest), 1), least * is_joint)
        return found

    def elasticity(self, param: Param, figure: Figure) -> tuple[float, float]:
        """And its error."""
        own, base = figure.summary, self.base.summary
        factor = (
            self.value(param) / base.value * math.exp(min(own.log_scale - base.log_scale, 700))
            if base.value
            else math.nan
        )
        value = own.value * factor + 0.0
        return value, math.hypot(own.error * factor, value * base.rel_error)


def derivatives(
    stages: Stages, result: str, params: Sequence[Param], span: Span, known: Mapping[str, Figure], answer: Answer
) -> list[Figure]:
    own = _Derivatives(stages, result, answer, known)
    try:
        moved = {each: own.moved(each) for each in params}
    except NotApplicable as reason:
        raise ModelError(str(reason), span, "use rarelang sweep to see how it changes") from None
    found = own.figures(moved, is_joint=False)
    return [found[each] for each in params]


def with_elasticities(stages: Stages, estimate: Estimate, known: Mapping[str, Figure], answer: Answer) -> Estimate:
    """For each scalar param, largest first. Their errors are held to the goal as shares of the largest."""
    own, moved, refused = _Derivatives(stages, estimate.name, answer, known), dict[Param, Moved](), []
    for name in (name for name, value in stages.model.parameters.items() if not np.ndim(value)):
        try:
            moved[name, ()] = own.moved((name, ()))
        except NotApplicable as reason:
            blank = dict.fromkeys(("elasticity", "std_error", "derivative"))
            refused.append({"param": name, **blank, "status": "none", "warnings": [f"{NO_DERIVATIVE}: {reason}"]})
    found = own.figures(moved, is_joint=True)
    sizes = {param: own.elasticity(param, each) for param, each in found.items()}
    most = 2 * (stages.goal.rel_error or math.inf) * max((abs(x) for x, _ in sizes.values() if x == x), default=0)
    rows = [
        {
            "param": param[0],
            "elasticity": value,
            "std_error": error,
            "derivative": found[param].value,
            "status": "unreliable" if not found[param].is_sound else "imprecise" if error > most else "ok",
            "warnings": [str(each) for each in found[param].concerns if each.is_fatal],
        }
        for param, (value, error) in sorted(sizes.items(), key=lambda each: -abs(np.nan_to_num(each[1][0])))
    ]
    calls = estimate.calls and estimate.calls + sum(each.calls or 0 for each in stages.runs)
    return replace(estimate, sensitivities=strict(rows + refused), calls=calls)
