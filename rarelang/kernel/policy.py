"""A policy says how a path is steered. The estimate is unbiased under any policy, so a poor one costs only variance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field

from rarelang.ir.expr import FALSE, ZERO, Expr
from rarelang.ir.statements import Block, Carried
from rarelang.kernel.moves import Move
from rarelang.model.model import Model, Output
from rarelang.support.records import entity


@entity
class Policy:
    """The default is the plain path.

    Expressions of the step read the state before it, the clock, and the draws so far. Those of the end read the
    final state, the clock, the stops and the readings. All may read what `opening` and time 0 set.
    """

    moves: Mapping[Expr, Move] = field(default_factory=dict)  # by the variable of the site

    opening: Block = ()  # before the draws of time 0
    before_step: Block = ()
    after_step: Block = ()
    closing: Block = ()  # at the end of the path
    after_start: Block = ()  # once the draws of time 0 are made
    memory: tuple[Carried, ...] = ()  # state of the policy's own

    ledger: Mapping[Expr, Expr] = field(default_factory=dict)
    """Variables of `memory` that moves update from draw to draw, with their values before the first draw.

    In `memory`, such a variable stands for its value after the draws.
    """

    log_share: Expr = ZERO
    """Added to the log weight at the end. Where several policies share a job, the shares of a path sum to 1."""

    hopeless: Expr = FALSE
    """Of the state after a step: the path can no longer count, and ends with weight 0."""

    log_floor: Expr | None = None
    """A path whose log weight falls below this plays Russian roulette, which ends it without bias."""

    gauges: Mapping[Expr, Expr] = field(default_factory=dict)
    """Columns to keep up to date for a caller who watches the paths, each of the state after a step."""

    pause: Expr = FALSE
    """Of the state after a step: the path waits, with `going` at -1, until it is set going again."""

    model: Model | None = None
    """A model to run in place of the query's own: one with the same law, or one whose difference the moves undo."""

    subject: Expr | None = None
    """For a probability that `log_share` works out: the condition that a path is complete, in place of the event."""

    fixed: frozenset[str] = frozenset()
    """Params from whose values it has worked out part of the estimate. With other values it would be biased."""

    loop_work: float = 0.0  # of a path, in the long loops of the policy's own blocks
    tape: int = 0
    """The cells of the tape that each path has. They start undefined."""
    notes: int = 0
    """And those of a second tape, which scouts leave alone."""

    preludes: Mapping[Expr, Block] = field(
        default_factory=dict
    )  # to run just before the statement that sets a variable
    riders: Mapping[Expr, tuple[Output, ...]] = field(default_factory=dict)  # further folds of a plate, by its index
    extras: Mapping[str, Expr] = field(default_factory=dict)  # further outputs


PLAIN = Policy()
