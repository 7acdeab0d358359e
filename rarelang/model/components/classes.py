"""Sorts transitions into a few classes by what they do to the event. Methods steer the choice of a class.

The classes come from a rough trial of the transitions. A poor sorting costs variance, and never bias.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import ONE, ZERO, Array, Expr, number, select, variable
from rarelang.ir.graph import Substitution, operands, variables
from rarelang.ir.maths import equal, every, some, total
from rarelang.model.components.memory import Cells
from rarelang.model.components.tallies import Tally
from rarelang.model.components.templates import Templates
from rarelang.model.long_arrays import LONG
from rarelang.model.model import Transition

_MOST_CLASSES = 40  # more tells more sizes of effect apart, and slows every jump
_SWEEPS = 48  # of the trial, in each of which a transition fires with a chance of its own. More reaches higher counts
_DIGITS = 33  # in base 3, that a double holds
_DECADES = 3  # of rates in a class. Scouts seldom pick a slow transition from among much quicker ones


class Class(NamedTuple):
    common: Expr  # the factor that its rates share
    members: list[int]
    wholes: list[Expr]  # their rates without that factor
    rates: list[Expr]  # or 0 where a transition belongs to another class
    effects: list[float]  # about, on each watched value


def _factors(rate: Expr) -> list[Expr]:
    found, waiting = list[Expr](), [rate]
    while waiting:
        node = waiting.pop()
        if node.op == "select" and node.args[2].value == 0:
            found += operands(node.args[0]) if node.args[0].op == "and" else node.args[:1]
            waiting.append(node.args[1])
        elif node.op in ("mul", "div") and not node.known and node.args[0] is not ONE:
            waiting += [node.args[0], node.args[1] if node.op == "mul" else 1 / node.args[1]]
        else:
            found.append(node)
    return found


def _product(factors: Sequence[Expr]) -> Expr:
    value = math.prod((each for each in factors if not each.is_bool), start=ONE)
    return select(every(each for each in factors if each.is_bool), value, 0)


def _split(rates: Sequence[Expr], bounds: Bounds) -> list[tuple[Expr, Expr]]:
    """Each as what it shares with many others, and the rest. A change of the first then touches no leaf."""
    factors, found = list(map(_factors, rates)), []
    counts = Counter(each for own in factors for each in dict.fromkeys(own) if not each.known)
    for rate, own in zip(rates, factors, strict=True):
        common, rest = [x for x in own if counts[x] >= LONG], [x for x in own if counts[x] < LONG]
        if not all(x.is_bool or (bounds(x).low >= 0 and bounds(x).high < math.inf) for x in rest):
            rest += [each for each in common if each.is_bool]  # without its conditions, it may be no rate
        found.append((_product(common), _product(rest)) if common else (ONE, rate))
    return found


def _effects(transitions: Sequence[Transition], tallies: Sequence[Tally], watched: Sequence[Expr]) -> list[list[Expr]]:
    terms = defaultdict[Expr, list[tuple[int, Expr]]](list)  # of the sums that read each cell
    for place, tally in enumerate(tallies):
        for term in tally.terms if tally.fold == "sum" else ():
            for var in variables(term):
                terms[var].append((place, term))
    found = []
    for changes in (each.changes for each in transitions):
        after, effects = Substitution(changes), {var: value - var for var, value in changes.items()}
        waiting = dict.fromkeys(pair for var in changes for pair in terms[var])
        while waiting:  # a tally reads only those before it
            place = min(each for each, _ in waiting)
            own, var = [term for each, term in waiting if each == place], tallies[place].var
            effects[var] = total(effects[term] if term in effects else after(term) - term for term in own)
            after.add(var, var + effects[var])
            waiting = dict.fromkeys([*(pair for pair in waiting if pair[0] != place), *terms[var][:LONG]])
        found.append([effects.get(var, ZERO) for var in watched])
    return found


def _tried(
    transitions: Sequence[Transition], formulas: Sequence[list[Expr]], cells: Cells, first: Array
) -> tuple[Templates, list[Array]]:
    """For each template, [sweep, member, formula]: the rate and the effects, as transitions fire at random."""
    templates, written, addresses = Templates(cells.addresses), list[list[int]](), cells.addresses
    for transition, own in zip(transitions, formulas, strict=True):
        changes = {var: value for var, value in transition.changes.items() if var in addresses}
        drawn = [var for each in transition.body for var in each.writes()]
        templates.add([*own, *changes.values()], transition.span, own=drawn)
        written.append([addresses[var] for var in changes])
    memory, rng, seen = first.copy(), np.random.default_rng(0), [list[Array]() for _ in templates.all]
    eagerness = rng.random(len(transitions))
    for sweep in range(_SWEEPS):
        before = cells.with_tallies(memory)
        for template, rows in zip(templates.all, seen, strict=True):
            found, new = np.split(
                np.nan_to_num(template.values(before), posinf=1, neginf=-1), [len(formulas[0])], axis=1
            )
            fires = (found[:, 0] > 0) & (rng.random(len(found)) < eagerness[template.members] * min((sweep + 1) / 8, 1))
            memory[np.array([written[each] for each in template.members], dtype=int)[fires]] = new[fires]
            rows.append(found)
    return templates, list(map(np.array, seen))


def _code(signs: Sequence[Any], varies: Array) -> Any:
    """The signs of the effects as the digits of one number."""
    digits = list(itertools.compress(signs, varies))[:_DIGITS]
    return sum(3.0**place * each for place, each in enumerate(digits))


def _mean_sizes(values: Array, counts: Array) -> Array:
    """[member, formula], over the sweeps that count. A member that has none takes the mean of all."""
    sums, number_seen = (values * counts[..., None]).sum(axis=0), counts.sum(axis=0)[:, None]
    return np.where(number_seen > 0, sums / np.maximum(number_seen, 1), sums.sum(axis=0) / max(counts.sum(), 1))


def classes_of(
    transitions: Sequence[Transition],
    tallies: Sequence[Tally],
    watched: Sequence[Expr],
    cells: Cells,
    first: Array,
    bounds: Bounds,
) -> list[Class]:
    """`first` is the memory at time 0. A transition whose effect depends on the state is shared among classes."""
    commons, rates = zip(*_split([each.rate for each in transitions], bounds), strict=True)
    effects = _effects(transitions, tallies, watched)
    templates, seen = _tried(transitions, [[x, *own] for x, own in zip(rates, effects, strict=True)], cells, first)
    leaves = list[tuple[int, Expr, Array]]()  # each with about its rate and its effects
    for template, found in zip(templates.all, seen, strict=True):
        is_on, signs = found[..., 0] > 0, np.sign(found[..., 1:])
        kinds, counts = np.unique(signs[is_on], axis=0, return_counts=True)
        kinds = kinds[np.argsort(-counts)] if len(kinds) else signs[0, :1] * 0
        varies = (kinds != kinds[0]).any(axis=0)
        codes = {float(_code(x, varies)): _mean_sizes(found, is_on & (signs == x).all(axis=-1)) for x in kinds}
        for row, member in enumerate(template.members):
            code = _code([number(x > 0) - number(x < 0) for x in effects[member]], varies) if len(codes) > 1 else ZERO
            tests = []
            if not code.known and cells.addresses.keys() >= set(variables(code)):  # or else it depends on a draw
                cells.add_tree(kept := variable("effect"), "sum", [code])
                tests = [equal(kept, each) for each in list(codes)[1:]]
            for test, size in zip([~some(tests), *tests], codes.values(), strict=False):
                leaves.append((member, number(select(test, rates[member], ZERO)), size[row]))
    figures = np.clip(np.nan_to_num([size for _, _, size in leaves]), -1e150, 1e150)
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(np.log2(np.abs(figures)), neginf=0)
    groups = dict[Hashable, list[int]]()
    for coarseness in (0.5, 1, 2, 4, math.inf):
        widths = [_DECADES * math.log2(10) * max(coarseness, 1), *[coarseness] * len(watched)]
        groups, labels = {}, np.hstack([np.sign(figures[:, 1:]), np.rint(logs / widths)]) + 0.0
        for place, ((member, _, _), label) in enumerate(zip(leaves, labels.tolist(), strict=True)):
            line = transitions[member].span if coarseness < math.inf else None
            groups.setdefault((commons[member], line, *label), []).append(place)
        if len(groups) <= _MOST_CLASSES:
            break
    return [
        Class(
            commons[leaves[own[0]][0]],
            [leaves[each][0] for each in own],
            [rates[leaves[each][0]] for each in own],
            [leaves[each][1] for each in own],
            figures[own, 1:].mean(axis=0).tolist(),
        )
        for own in groups.values()
    ]
