"""Moves for heavy-tailed sites. They keep a ledger along the path, from which its end works out the weight."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from rarelang.ir.expr import FALSE, INF, ZERO, Expr, select
from rarelang.ir.maths import clip, exp, log, log_add, log_complement, maximum, minimum
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Move, Plain
from rarelang.laws.base import Invertible
from rarelang.model.model import Draw
from rarelang.support.records import record

_STRETCH = 3.0  # of the depth of a jump. It bounds the terms of a mean down to a tail index of 3 / (3 - 1)
_DEEPEST = 600.0  # at which its density ratio is still a double


def log_beyond(site: Draw, low: Expr, high: Expr) -> tuple[Expr, Expr]:
    """log P(draw < low) and log P(draw > high)."""
    law = site.law
    assert isinstance(law, Invertible)
    below = -INF if low.value == -float(INF) else select(low > -INF, law.log_cdf(low, *site.args), -INF)
    return below, -INF if high.value == float(INF) else select(high < INF, law.log_tail(high, *site.args), -INF)


@record
class Schedule:
    """Which draw jumps: the one at which the running sum of the chances of a jump passes a random mark.

    The mark is uniform up to `span`, and lies beyond with probability `late`, so that no draw is out of its reach.
    """

    span: Expr
    late: Expr

    def mark(self, u: Expr) -> Expr:
        return select(u > self.late, self.span * (u - self.late) / (1 - self.late), self.span * self.late / u)

    def beyond(self, total: Expr) -> Expr:
        return select(total < self.span, 1 - (1 - self.late) * total / self.span, self.late * self.span / total)

    def mean_density(self, start: Expr, width: Expr) -> Expr:
        """Of the mark, from `start` to `start` + `width`, in a form that does not cancel for a tiny width."""
        end = start + width
        early = select(end <= self.span, 1, select(start >= self.span, 0, (self.span - start) / width))
        late = self.late * self.span / (maximum(start, self.span) * maximum(end, self.span))
        return early * (1 - self.late) / self.span + (1 - early) * late


@record
class Jump:
    """A plain draw, or at the mark one from outside [low, high]. `evidence` gathers dQ/dP, in units of `log_unit`.

    A mean grows with the jump. So with `is_stretched`, half of the jumps go deeper, which keeps its terms bounded.
    """

    low: Expr
    high: Expr
    log_chances: tuple[Expr, Expr]
    log_unit: Expr
    schedule: Schedule
    mark: Expr
    total: Expr
    evidence: Expr
    is_stretched: bool = False

    def draw(self, code: Builder, site: Draw) -> Expr:
        law, (below, above), before = site.law, self.log_chances, code.ledger[self.total]
        assert isinstance(law, Invertible)
        is_due = code.call("jumps_now", (before <= self.mark) & (self.mark < before + self._chance(code)))

        def jump(inner: Builder) -> list[Expr]:
            is_up = log(inner.uniform()) + log_add(below, above) <= above
            stretch = select(inner.uniform() < 0.5, _STRETCH, 1) if self.is_stretched else 1
            smaller = select(is_up, above, below) - inner.exponential() * stretch
            larger = log_complement(smaller)
            return [law.quantile(select(is_up, larger, smaller), select(is_up, smaller, larger), *site.args)]

        (value,) = code.seldom(is_due, jump, {"draw": law.sample(code, *site.args)})
        code.assign(site.target, value, f"{site.span.text}, or a jump")
        return self.weigh(code, site, is_due)

    def _chance(self, code: Builder) -> Expr:
        return select(
            code.guard, exp(self.log_chances[0] - self.log_unit) + exp(self.log_chances[1] - self.log_unit), 0
        )

    def weigh(self, code: Builder, site: Draw, is_due: Expr = FALSE) -> Expr:
        before, chance = code.ledger[self.total], self._chance(code)
        is_jump = is_due | (code.guard & ((site.target < self.low) | (site.target > self.high)))
        density = self.schedule.mean_density(before, chance)
        if self.is_stretched:
            density *= self._ratio_of_depth(code, site, is_jump)
        code.ledger[self.evidence] += select(is_jump, density, 0)
        code.ledger[self.total] = before + chance
        return ZERO

    def _ratio_of_depth(self, code: Builder, site: Draw, is_jump: Expr) -> Expr:
        law, x, (below, above) = site.law, site.target, self.log_chances
        assert isinstance(law, Invertible)

        def ratio(_: Builder) -> list[Expr]:
            is_up = above > -INF if self.low.value == -float(INF) else x >= self.high
            depth = select(is_up, above - law.log_tail(x, *site.args), below - law.log_cdf(x, *site.args))
            return [0.5 + 0.5 / _STRETCH * exp((1 - 1 / _STRETCH) * clip(depth, 0, _DEEPEST))]

        return code.seldom(is_jump, ratio, {"ratio": 1})[0]


@record
class NoJump:
    """For a site whose law was truncated: adds the log of the chance that the model's own law stays that small."""

    log_chances: tuple[Expr, Expr]
    move: Move

    def draw(self, code: Builder, site: Draw) -> Expr:
        return self.move.draw(code, site) + log_complement(log_add(*self.log_chances))

    def weigh(self, code: Builder, site: Draw) -> Expr:
        """A path with a jump is not of this part, and has no weight in it."""
        low, high = site.args[:2]
        log_ratio = self.move.weigh(code, site) + log_complement(log_add(*self.log_chances))
        return select((site.target < low) | (site.target > high), -INF, log_ratio)


@record
class Tallied:
    """Adds to a sum of logs in the ledger, for pilots."""

    log_total: Expr
    log_term: Expr
    move: Move = Plain()

    def draw(self, code: Builder, site: Draw) -> Expr:
        code.ledger[self.log_total] = log_add(code.ledger[self.log_total], select(code.guard, self.log_term, -INF))
        return self.move.draw(code, site)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return self.move.weigh(code, site)


@record
class Reservoir:
    """The ledger of conditional Monte Carlo: the two largest sizes, and one draw picked in proportion to a weight."""

    weights: Expr
    largest: Expr
    second: Expr
    size: Expr  # of the picked draw
    weight: Expr


@record
class Contender:
    """Draws by `move`, and offers the draw to the reservoir. If it is picked, the ledger takes `kept`."""

    reservoir: Reservoir
    can_jump: Expr
    size: Expr
    weight: Expr
    kept: Mapping[Expr, Expr]  # values may be variables of the ledger
    move: Move

    def draw(self, code: Builder, site: Draw) -> Expr:
        log_ratio = self.move.draw(code, site)
        self._offer(code, lambda _, weight: code.uniform() * code.ledger[self.reservoir.weights] < weight)
        return log_ratio

    def weigh(self, code: Builder, site: Draw) -> Expr:
        """A path counts through its largest draw, so that is the one to pick."""
        log_ratio = self.move.weigh(code, site)
        self._offer(code, lambda size, weight: (weight > 0) & (size >= code.ledger[self.reservoir.largest]))
        return log_ratio

    def _offer(self, code: Builder, picks: Callable[[Expr, Expr], Expr]) -> None:
        ledger, slots, counts = code.ledger, self.reservoir, code.guard & self.can_jump
        size, weight = select(counts, self.size, -INF), select(counts, self.weight, 0)
        ledger[slots.weights] += weight
        ledger[slots.second] = maximum(ledger[slots.second], minimum(ledger[slots.largest], size))
        ledger[slots.largest] = maximum(ledger[slots.largest], size)
        is_picked = code.call("picked", picks(size, weight))
        kept = {slots.size: size, slots.weight: weight} | {
            var: ledger.get(value, value) for var, value in self.kept.items()
        }
        ledger.update({var: select(is_picked, value, ledger[var]) for var, value in kept.items()})
