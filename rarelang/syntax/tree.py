"""The syntax tree. Every node knows where it stands in the text."""

from __future__ import annotations

from rarelang.errors import Span
from rarelang.support.records import entity


@entity
class Node:
    span: Span


@entity
class Number(Node):
    value: float


@entity
class String(Node):
    text: str


@entity
class Name(Node):
    name: str


@entity
class Vector(Node):
    items: tuple[Node, ...]


@entity
class Argument(Node):
    keyword: str | None
    value: Node


@entity
class Call(Node):
    callee: Name
    arguments: tuple[Argument, ...]


@entity
class Slice(Node):
    start: Node | None
    stop: Node | None


@entity
class Index(Node):
    base: Node
    subscripts: tuple[Node, ...]


@entity
class Prefix(Node):
    operator: str
    operand: Node


@entity
class Chain(Node):
    """Operands joined by operators of one precedence. It is flat, so that a long sum is not a deep tree."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]


@entity
class Choice(Node):
    chosen: Node
    condition: Node
    otherwise: Node


@entity
class Reading(Node):
    value: Node
    time: Node


@entity
class Definition(Node):
    """`keyword name = value`: param, let, latent, walk, stop or event; or draw or latent_draw, with `~`."""

    keyword: str
    name: Name
    value: Node


@entity
class Update(Node):
    name: Name
    subscripts: tuple[Node, ...]
    operator: str
    value: Node


@entity
class If(Node):
    condition: Node
    chosen: tuple[Node, ...]
    otherwise: tuple[Node, ...]


@entity
class For(Node):
    name: Name
    values: Node
    body: tuple[Node, ...]


@entity
class Return(Node):
    value: Node


@entity
class Support(Node):
    low: Node
    high: Node


@entity
class Formula(Node):
    """`density(x) = ...` or `tail(x) = ...`."""

    kind: Name
    argument: Name
    value: Node


@entity
class Step(Node):
    body: tuple[Node, ...]


@entity
class Transitions(Node):
    body: tuple[Node, ...]


@entity
class Rate(Node):
    value: Node
    condition: Node | None
    body: tuple[Node, ...]


@entity
class Flow(Node):
    update: Update


@entity
class Estimate(Node):
    name: Name
    value: Node


@entity
class Conditional(Node):
    """`value given condition`, as the argument of a query."""

    value: Node
    condition: Node


@entity
class Extern(Node):
    name: Name
    parameters: tuple[Parameter, ...]


@entity
class Parameter(Node):
    name: str
    default: Node | None


@entity
class Fn(Node):
    name: Name
    parameters: tuple[Parameter, ...]
    value: Node | tuple[Node, ...]  # an expression, or statements


@entity
class Dist(Node):
    name: Name
    parameters: tuple[Parameter, ...]
    body: tuple[Node, ...]


@entity
class Hint(Node):
    keyword: str
    values: tuple[Node, ...]


@entity
class Import(Node):
    module: Name | String
