"""The policy that samples a mixture of ways, and the share of each path that it takes from another plan.

A path notes its draws on the tape, and at its end a loop over the ways' entries gives its density under each. The
weight under the picked way is exact. The densities only share the path out (Veach and Guibas 1995), so an
approximation in them cannot bias the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import INF, ONE, ZERO, Array, Expr, Table, constant, select, variable
from rarelang.ir.maths import clip, exp, isnan, log, maximum, minimum, total
from rarelang.ir.statements import NOTES, TAPE, Builder, Carried
from rarelang.kernel.moves import Move, Plain, Weighable
from rarelang.kernel.policy import Policy
from rarelang.kernel.scouting import (
    Control,
    Custom,
    Record,
    Term,
    draw_far,
    record_of,
    sharp_log_density_ratio,
)
from rarelang.methods.scouts.densities import Entries, entries_of
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.ways import MOST_SWELL, WIDEST, Links, Way, chances_of, orders_of
from rarelang.methods.shared.mixture_weights import pick_component
from rarelang.model.model import Draw

_COST_OF_A_WAY, _COST_OF_A_TERM, _COST_OF_A_SHARP_TERM = 60, 200, 15  # in counted operations
_PLAIN_WAY = Way(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), 0.0)


class Claim(NamedTuple):
    """The paths that a mixture takes from another plan: those that it samples well, and that end within `steps`."""

    log_floor: Expr  # of their density under it
    clock: Expr
    steps: float = math.inf

    def holds(self, log_density: Expr) -> Expr:
        return (log_density > self.log_floor) & (self.clock <= self.steps)


class _LinkTables:
    def __init__(self, links: Links) -> None:
        self._tables = [Table(f"link_{name}", 1.0 * each) for name, each in zip(Links._fields, links, strict=True)][1:]

    def moved(self, code: Builder, first: Expr, start: Expr, count: Expr, centre: Expr, spread: Expr) -> list[Expr]:
        """The centre and the spread, after that many links from `start` on."""

        def add(inner: Builder, turn: Expr, move: Expr, growth: Expr) -> list[Expr]:
            link = minimum(start + turn, len(self._tables[0].values) - 1)
            parent, slope, mean, swell, bend = (each[link] for each in self._tables)
            score = inner.load("earlier_score", first + (2 * parent + 1))
            distance = select(isnan(score), 0, score - mean)
            return [move + slope * distance, growth + (swell + bend * distance) * distance]

        if count.value == 0:
            return [centre, spread]
        move, growth = code.loop({"move": 0, "growth": 0}, lambda turn, *_: turn < count, add, "link")
        return [centre + move, minimum(spread * exp(clip(growth, -MOST_SWELL, MOST_SWELL)), maximum(spread, WIDEST))]


class _EntryTables:
    def __init__(self, entries: Entries) -> None:
        self._formula, lengths = entries.formula, entries.lengths.astype(float)
        self._length, self._start = Table("way_length", lengths), Table("way_start", np.cumsum(lengths) - lengths)
        names = [f"entry_{name}" for name in ("slot", *Term._fields)]
        self._columns = list(map(Table, names, (1.0 * entries.slots, *entries.terms)))
        counts = 1.0 * np.bincount(entries.links.child, minlength=len(entries.slots))
        self._columns += [Table("first_link", np.cumsum(counts) - counts), Table("links", counts)]
        self._links = _LinkTables(entries.links)

    def log_density(self, code: Builder, first: Expr, way: Expr) -> Expr:
        def add(inner: Builder, turn: Expr, so_far: Expr) -> list[Expr]:
            entry = minimum(self._start[way] + turn, len(self._columns[0].values) - 1)
            slot, *fields, first_link, links = (_looked_up(each, entry) for each in self._columns)
            term = Term(*fields)
            centre, spread = self._links.moved(inner, first, first_link, links, term.slope, term.spread)
            term = term._replace(slope=centre, spread=spread)
            record = Record(*(inner.load(name, first + (2 * slot + row)) for row, name in enumerate(Record._fields)))
            return [so_far + self._formula(term, record)]

        return code.loop({"log_density": 0}, lambda turn, _: turn < self._length[way], add, "entry")[0]


class Mixture:
    """`plain_share` of the paths follow no way, as a defence (Owen and Zhou 2000) or for the bulk of a mean."""

    def __init__(self, slots: Slots, ways: Sequence[Way], plain_share: float = 0.0, space: str = TAPE) -> None:
        self._space = space  # where the draws are noted. Off the tape, scouts can weigh its paths
        self._slots, self._chances = slots, chances_of(ways)
        self._ways = [*ways, *[_PLAIN_WAY] * (plain_share > 0)]
        if plain_share:
            self._chances = np.append((1 - plain_share) * self._chances, plain_share)
        entries = entries_of(slots, self._ways)
        self._entries = list(map(_EntryTables, entries))
        self._work = (
            4 * slots.size
            + _COST_OF_A_WAY * len(ways)
            + sum(
                (_COST_OF_A_SHARP_TERM if each.formula is sharp_log_density_ratio else _COST_OF_A_TERM)
                * len(each.slots)
                for each in entries
            )
        )
        used = np.unique(np.concatenate([way.slots for way in ways]))
        steered = set(zip(slots.group_of[used].tolist(), slots.indices(used)[:, 0].tolist(), strict=True))
        self._sites = [slots.groups[group].sites[element] for group, element in sorted(steered)]

    def _opening(self) -> tuple[Builder, Expr]:
        code = Builder(self._space)
        return code, code.let("first_cell", 1 + 2 * self._slots.size * code.noise("path"), "of this path's tape")

    def _note(self, code: Builder, site: Draw, first: Expr, record: Record) -> None:
        slot, is_listed = self._slots.of(site, code)
        with code.under(is_listed), code.using(self._space):
            for row, value in enumerate(record):
                code.store(first + 2 * slot + row, value)

    def _log_density(self, code: Builder, first: Expr, way: Expr) -> Expr:
        """Of the path under one way."""
        return total(each.log_density(code, first, way) for each in self._entries)

    def _log_mixed(self, code: Builder, first: Expr, log_unit: Expr) -> Expr:
        """The path's density under the mixture, over exp(`log_unit`)."""
        log_chance = Table("log_chance", np.log(self._chances))

        def add(inner: Builder, way: Expr, so_far: Expr) -> list[Expr]:
            return [so_far + exp(clip(log_chance[way] + self._log_density(inner, first, way) - log_unit, -600, 600))]

        return log(code.loop({"mixture": 0}, lambda way, _: way < len(self._ways), add, "way")[0])

    def _links(self) -> tuple[_LinkTables, list[Table]]:
        """Those of all the ways, with the first and the number of them for each way and slot."""
        start, count, done = *np.zeros((2, len(self._ways), self._slots.size)), 0
        for row, way in enumerate(self._ways):
            children, places, counts = np.unique(way.links.child, return_index=True, return_counts=True)
            start[row, children], count[row, children], done = done + places, counts, done + counts.sum()
        links = Links(*map(np.concatenate, zip(*(way.links for way in self._ways), strict=True)))
        return _LinkTables(links), [Table("way_first_link", start), Table("way_links", count)]

    def policy(self, claim: Claim | None = None) -> Policy:
        """With a claim, it counts only those paths."""
        (opening, first), closing = self._opening(), Builder(self._space)
        picked = pick_component(opening, self._chances)
        tables = [
            Table(f"way_{name}", each)
            for name, each in zip(Control._fields, orders_of(self._slots, self._ways), strict=True)
        ]

        (links, spans), may_twist = self._links(), any(way.twisted for way in self._ways)

        def draw(code: Builder, site: Draw) -> Expr:
            slot, is_listed = self._slots.of(site, code)
            chance, centre, spread, start, count = (_entry(table, picked, slot) for table in tables + spans)
            with code.using(self._space):
                centre, spread = links.moved(code, first, start, count, centre, spread)
            log_ratio, record = draw_far(
                code, site, Control(select(is_listed, chance, 0), centre, spread), is_scout=False, may_twist=may_twist
            )
            # Beside another plan the record must be the very function of the draw that it is there.
            self._note(code, site, first, record if claim is None else record_of(site) or record)
            return -log_ratio

        own = closing.let("log_own_density", self._log_density(closing, first, picked))
        log_share = -self._log_mixed(closing, first, own)
        moves: dict[Expr, Move] = {site.target: Custom(draw) for site in self._sites}
        policy = Policy(moves, opening.block, closing=closing.block, log_share=log_share, tape=2 * self._slots.size)
        policy = replace(policy, loop_work=self._work)
        if self._space == NOTES:
            return self._weighable(policy, first, own)
        if claim is None:
            return policy
        log_share = select(claim.holds(own - log_share), log_share, -INF)
        return replace(policy, log_share=log_share, hopeless=claim.clock >= claim.steps)

    def _weighable(self, policy: Policy, first: Expr, own: Expr) -> Policy:
        """A path that it did not draw has no ratio under the picked way, and gets the mixture's whole at its end."""
        was_drawn = variable("was_drawn")

        def weigh(code: Builder, site: Draw) -> Expr:
            code.ledger[was_drawn] = ZERO
            self._note(code, site, first, record_of(site) or Record(ZERO, ZERO))
            return ZERO

        return replace(
            policy,
            moves={var: Weighable(move.draw, weigh) for var, move in policy.moves.items()},
            memory=(Carried(was_drawn, was_drawn, was_drawn),),
            ledger={was_drawn: ONE},
            log_share=policy.log_share - select(was_drawn > 0, 0, own),
            tape=0,
            notes=policy.tape,
        )

    def beside(self, policy: Policy, claim: Claim) -> Policy:
        """Another plan's policy, without the paths that the mixture counts."""
        (opening, first), closing = self._opening(), Builder(self._space)

        def noting(move: Move) -> Move:
            def draw(code: Builder, site: Draw) -> Expr:
                if (record := record_of(site)) is None:  # no method steers such a law
                    log_ratio, record = ZERO, draw_far(code, site, Control(ZERO, ZERO, constant(1)), is_scout=False)[1]
                else:
                    log_ratio = move.draw(code, site)
                self._note(code, site, first, record)
                return log_ratio

            return Custom(draw)

        mixture = claim.log_floor + self._log_mixed(closing, first, claim.log_floor)
        return replace(
            policy,
            moves={
                **policy.moves,
                **{site.target: noting(policy.moves.get(site.target, Plain())) for site in self._sites},
            },
            opening=opening.block + policy.opening,
            closing=policy.closing + closing.block,
            log_share=policy.log_share + select(claim.holds(mixture), -INF, 0),
            tape=2 * self._slots.size,
            loop_work=self._work,
        )


def _looked_up(table: Table, entry: Expr) -> Expr:
    return constant(table.values[0]) if np.all(table.values == table.values[0]) else table[entry]


def _entry(table: Table, way: Expr, slot: Expr) -> Expr:
    """A control that is the same for all ways is a constant, which spares the code for the others."""
    values: Array = table.values if slot.value is None else table.values[:, int(slot.value)]
    return constant(values.flat[0]) if np.all(values == values.flat[0]) else table[way, slot]
