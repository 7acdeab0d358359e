"""The syntax tree. Every node knows where it stands in the text."""

from __future__ import annotations

from dataclasses import dataclass

from rarelang.errors import Span


@dataclass(frozen=True)
class Node:
    span: Span


@dataclass(frozen=True)
class Number(Node):
    value: float


@dataclass(frozen=True)
class String(Node):
    text: str


@dataclass(frozen=True)
class Name(Node):
    name: str


@dataclass(frozen=True)
class Vector(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Argument(Node):
    keyword: str | None
    value: Node


@dataclass(frozen=True)
class Call(Node):
    callee: Name
    arguments: tuple[Argument, ...]


@dataclass(frozen=True)
class Slice(Node):
    start: Node | None
    stop: Node | None


@dataclass(frozen=True)
class Index(Node):
    base: Node
    subscripts: tuple[Node, ...]


@dataclass(frozen=True)
class Prefix(Node):
    operator: str
    operand: Node


@dataclass(frozen=True)
class Chain(Node):
    """Operands joined by operators of one precedence. It is flat, so that a long sum is not a deep tree."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Choice(Node):
    chosen: Node
    condition: Node
    otherwise: Node


@dataclass(frozen=True)
class Reading(Node):
    value: Node
    time: Node


@dataclass(frozen=True)
class Definition(Node):
    """`keyword name = value`: param, let, latent, walk, stop or event; or draw or latent_draw, with `~`."""

    keyword: str
    name: Name
    value: Node


@dataclass(frozen=True)
class Update(Node):
    name: Name
    subscripts: tuple[Node, ...]
    operator: str
    value: Node


@dataclass(frozen=True)
class If(Node):
    condition: Node
    chosen: tuple[Node, ...]
    otherwise: tuple[Node, ...]


@dataclass(frozen=True)
class For(Node):
    name: Name
    values: Node
    body: tuple[Node, ...]


@dataclass(frozen=True)
class Return(Node):
    value: Node


@dataclass(frozen=True)
class Support(Node):
    low: Node
    high: Node


@dataclass(frozen=True)
class Formula(Node):
    """`density(x) = ...` or `tail(x) = ...`."""

    kind: Name
    argument: Name
    value: Node


@dataclass(frozen=True)
class Step(Node):
    body: tuple[Node, ...]


@dataclass(frozen=True)
class Estimate(Node):
    name: Name
    kind: Name
    subject: Node
    given: Node | None
    level: Node | None


@dataclass(frozen=True)
class Parameter(Node):
    name: str
    default: Node | None


@dataclass(frozen=True)
class Fn(Node):
    name: Name
    parameters: tuple[Parameter, ...]
    value: Node | tuple[Node, ...]  # an expression, or statements


@dataclass(frozen=True)
class Dist(Node):
    name: Name
    parameters: tuple[Parameter, ...]
    body: tuple[Node, ...]


@dataclass(frozen=True)
class Hint(Node):
    keyword: str
    values: tuple[Node, ...]


@dataclass(frozen=True)
class Import(Node):
    module: Name | String
