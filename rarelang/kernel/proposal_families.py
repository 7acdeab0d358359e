"""Moves with a few free numbers, for methods that fit those numbers and do not derive them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import field, replace

from rarelang.ir.expr import ONE, ZERO, Expr, constant, select, variable
from rarelang.ir.maths import exp, is_finite, largest, log, pick, total
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Move, Plain, Reweigh, Tilt
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.model.model import Draw
from rarelang.support.records import record

Controls = Sequence[Expr]


class ProposalFamily:
    """An exponential family around a site's law: dQ/dP = exp(controls·statistics - cumulant)."""

    size = 1

    def __init__(self, site: Draw) -> None:
        self.site = site

    def with_arguments(self, args: Sequence[Expr]) -> ProposalFamily:
        twin = copy.copy(self)
        twin.site = replace(self.site, args=tuple(args))
        return twin

    def draw(self, code: Builder, site: Draw, controls: Controls) -> list[Expr]:
        """Sets the site's variable, and returns its statistics."""
        raise NotImplementedError

    def statistics(self, site: Draw) -> list[Expr]:
        """Of the site's variable, once it is set."""
        raise NotImplementedError

    def cumulant(self, controls: Controls) -> Expr:
        raise NotImplementedError

    def usable(self, controls: Controls) -> list[Expr]:
        """The controls, or 0 where they are out of range."""
        return [select(is_finite(control), control, 0) for control in controls]

    def log_ratio(self, controls: Controls, statistics: Sequence[Expr]) -> Expr:
        """log dQ/dP."""
        controls = self.usable(controls)
        return total(control * value for control, value in zip(controls, statistics, strict=True)) - self.cumulant(
            controls
        )


class TiltFamily(ProposalFamily):
    def usable(self, controls: Controls) -> list[Expr]:
        assert isinstance(self.site.law, ExponentialFamily)
        return [select(self.site.law.in_domain(controls[0], *self.site.args) & is_finite(controls[0]), controls[0], 0)]

    def draw(self, code: Builder, site: Draw, controls: Controls) -> list[Expr]:
        Tilt(controls[0]).draw(code, site)
        return self.statistics(site)

    def statistics(self, site: Draw) -> list[Expr]:
        return [site.target]

    def cumulant(self, controls: Controls) -> Expr:
        assert isinstance(self.site.law, ExponentialFamily)
        return self.site.law.cumulant(controls[0], *self.site.args)


class ShiftFamily(ProposalFamily):
    """Shifts the standard normal score that drives a draw through its quantile function."""

    def draw(self, code: Builder, site: Draw, controls: Controls) -> list[Expr]:
        assert isinstance(site.law, Invertible)
        z = code.let(f"{site.target.data}_score", self.usable(controls)[0] + code.normal())
        code.assign(site.target, site.law.at_score(z, *site.args), f"{site.span.text}, shifted")
        return [z]

    def statistics(self, site: Draw) -> list[Expr]:
        assert isinstance(site.law, Invertible)
        return [site.law.score_at(site.target, *site.args)]

    def cumulant(self, controls: Controls) -> Expr:
        return 0.5 * controls[0] * controls[0]


class ShiftScaleFamily(ProposalFamily):
    """Shifts the score, and widens it: its statistics are z and z²."""

    size = 2

    def draw(self, code: Builder, site: Draw, controls: Controls) -> list[Expr]:
        assert isinstance(site.law, Invertible)
        variance = 1 / (1 - 2 * controls[1])
        z = code.let(f"{site.target.data}_score", controls[0] * variance + variance**0.5 * code.normal())
        code.assign(site.target, site.law.at_score(z, *site.args), f"{site.span.text}, shifted")
        return [z, z * z]

    def statistics(self, site: Draw) -> list[Expr]:
        (z,) = ShiftFamily(site).statistics(site)
        return [z, z * z]

    def cumulant(self, controls: Controls) -> Expr:
        shrinkage = 1 - 2 * controls[1]
        return 0.5 * (controls[0] * controls[0] / shrinkage - log(shrinkage))


class OutcomeFamily(ProposalFamily):
    """One control for each outcome of a small discrete law."""

    def __init__(self, site: Draw, first: int, size: int) -> None:
        super().__init__(site)
        self.first, self.size = first, size

    def draw(self, code: Builder, site: Draw, controls: Controls) -> list[Expr]:
        Reweigh(self.first, tuple(self.usable(controls))).draw(code, site)
        return self.statistics(site)

    def statistics(self, site: Draw) -> list[Expr]:
        return [select(abs(site.target - (self.first + k)) < 0.5, ONE, 0) for k in range(self.size)]

    def cumulant(self, controls: Controls) -> Expr:
        assert isinstance(self.site.law, Discrete)
        masses = [self.site.law.mass(constant(self.first + k), *self.site.args) for k in range(self.size)]
        possible = [select(mass > 0, control, -1e300) for mass, control in zip(masses, controls, strict=True)]
        top = largest(possible)
        return top + log(total(mass * exp(score - top) for mass, score in zip(masses, possible, strict=True)))


@record
class ControlledMove:
    """Draws with `controls`. It can also add to the ledger: the log ratio under each of several other controls, the
    statistics, and the number of draws."""

    family: ProposalFamily
    controls: Controls
    rivals: Sequence[tuple[Expr, Controls]] = ()
    sums: Sequence[Expr] = ()
    count: Expr | None = None

    def draw(self, code: Builder, site: Draw) -> Expr:
        return self._entered(code, self.family.draw(code, site, self.controls))

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return self._entered(code, self.family.statistics(site))

    def _entered(self, code: Builder, statistics: list[Expr]) -> Expr:
        entries = [(slot, self.family.log_ratio(controls, statistics)) for slot, controls in self.rivals]
        entries += [*zip(self.sums, statistics, strict=False), *([] if self.count is None else [(self.count, ONE)])]
        for slot, amount in entries:
            code.ledger[slot] += select(code.guard, amount, 0)
        return -self.family.log_ratio(self.controls, statistics)


def picked(component: Expr, options: Sequence[Controls]) -> list[Expr]:
    return [pick(component, column) for column in zip(*options, strict=True)]


@record
class Switched:
    """`move` while `is_on` holds, and the plain draw otherwise."""

    is_on: Expr
    move: Move
    plain: Move = field(default_factory=Plain)

    def draw(self, code: Builder, site: Draw) -> Expr:
        steered, plain = (replace(site, target=variable(site.target.data)) for _ in range(2))
        with code.under(self.is_on):
            log_ratio = self.move.draw(code, steered)
        with code.under(~self.is_on):
            self.plain.draw(code, plain)
        code.assign(site.target, select(self.is_on, steered.target, plain.target))
        return select(self.is_on, log_ratio, ZERO)

    def weigh(self, code: Builder, site: Draw) -> Expr:
        with code.under(self.is_on):
            return select(self.is_on, self.move.weigh(code, site), ZERO)


@record
class Unweighed:
    """For a policy whose ledger holds all that its weight needs."""

    move: Move

    def draw(self, code: Builder, site: Draw) -> Expr:
        self.move.draw(code, site)
        return ZERO

    def weigh(self, code: Builder, site: Draw) -> Expr:
        self.move.weigh(code, site)
        return ZERO
