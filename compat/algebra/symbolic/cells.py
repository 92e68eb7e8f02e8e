"""Sets that are a box cut by balls on some coordinates: a normal form for the closed forms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from sympy import S, oo

from compat import sets
from compat.algebra.symbolic import terms
from compat.algebra.symbolic.terms import Expr, Reader, Sparse, core, refuse
from compat.sets import ConvexSet


class Ball(NamedTuple):
    """The ℓp norm of the weights[i]·x_i is at most `radius`. The weights are positive."""

    weights: Sparse
    p: Expr
    radius: Expr


@dataclass(frozen=True)
class Cell:
    """−down ≤ x ≤ up, with x in every ball. It holds the origin."""

    down: list[Expr]
    up: list[Expr]
    balls: list[Ball]

    @staticmethod
    def of_ball(weights: list[Expr], p: Expr, radius: Expr) -> "Cell":
        is_box = p == oo or len(weights) == 1
        bounds = [radius / w if is_box else oo for w in weights]
        return Cell(bounds, bounds, [] if is_box else [Ball(dict(enumerate(weights)), p, radius)])

    @property
    def is_bounded(self) -> bool:
        held = {i for ball in self.balls for i in ball.weights}
        return all(i in held or oo not in (self.down[i], self.up[i]) for i in range(len(self.up)))

    def mapped(self, d: list[Expr]) -> "Cell":
        """The image under Diag(d). A ball that is stretched evenly keeps its weights."""

        def bound(c: Expr, same: Expr, opposite: Expr) -> Expr:
            return oo if same == opposite == oo else terms.either(c, same, opposite)

        def image(ball: Ball) -> Ball:
            if len(sizes := {abs(d[i]) for i in ball.weights}) == 1:
                return ball._replace(radius=sizes.pop() * ball.radius)
            return ball._replace(weights={i: w / abs(d[i]) for i, w in ball.weights.items()})

        down, up = list(map(bound, d, self.down, self.up)), list(map(bound, d, self.up, self.down))
        return Cell(down, up, list(map(image, self.balls)))


def cell(X: ConvexSet, read: Reader, floor: int = 1) -> Cell:
    """X as a cell, once every exponent below `floor` is raised to it."""
    with terms.naming(X):
        return _cell(X, read, floor)


def _cell(X: ConvexSet, read: Reader, floor: int) -> Cell:
    node = core(X)
    if isinstance(node, sets.LpBall):
        return Cell.of_ball([S.One] * X.dim, read(float(max(node.p, floor))), read(node.radius))
    if isinstance(node, sets.Box) and node._holds_origin:
        return Cell(list(map(read, -node.lower)), list(map(read, node.upper)), [])
    if isinstance(node, sets.Ellitope) and node.levels is None and len(node.sizes) == 1:
        return cell(node._as_balls(), read)
    if isinstance(node, sets.Image | sets.Preimage) or terms.is_scaling(node):
        return _mapped(X, node, cell(node.operand, read, floor), read)
    if not isinstance(node, sets.Intersection | sets.Product | sets.Sum):
        refuse(X, "in an intersection or a sum, it must be made of balls and boxes that hold 0")
    cells = [cell(Y, read, floor) for Y in node.operands]
    if isinstance(node, sets.Product):
        return _product(cells)
    combine: Any = sum if isinstance(node, sets.Sum) else terms.least
    down = list(map(combine, zip(*(C.down for C in cells), strict=True)))
    up = list(map(combine, zip(*(C.up for C in cells), strict=True)))
    if isinstance(node, sets.Intersection):
        return Cell(down, up, [ball for C in cells for ball in C.balls])
    down, up = ([oo if x.has(oo) else x for x in side] for side in (down, up))
    return Cell(down, up, _added(X, cells))


def _mapped(X: ConvexSet, node: Any, inner: Cell, read: Reader) -> Cell:
    if isinstance(node, sets.Moved):
        d: Any = [read(node.factor)] * X.dim
    else:
        M = node.M if isinstance(node, sets.Image) else terms.inverse(X, node.M, read)
        d = terms.diagonal(M, read)
    if d is None:
        refuse(X, "in an intersection or a sum, its matrix must be diagonal")
    if not all(c.is_nonzero for c in d) and not (len(set(d)) == 1 and inner.is_bounded):
        refuse(X, "a factor may be 0; declare its symbols positive")
    lopsided = any(oo in e and e[0] != e[1] for e in zip(inner.down, inner.up, strict=True))
    if lopsided and not all(c.is_positive or c.is_negative for c in d):
        refuse(X, "the sign of a factor is not known; declare its symbols positive")
    return inner.mapped(d)


def _product(cells: list[Cell]) -> Cell:
    whole = Cell([], [], [])
    for C in cells:
        first = len(whole.up)
        moved = [Ball({first + i: w[i] for i in w}, p, r) for w, p, r in C.balls]
        whole = Cell(whole.down + C.down, whole.up + C.up, whole.balls + moved)
    return whole


def _added(X: ConvexSet, cells: list[Cell]) -> list[Ball]:
    """The balls of a sum whose terms are products of intervals and of the same balls."""
    shapes = [[ball[:2] for ball in merged(C.balls)] for C in cells]
    held = [i for weights, _ in shapes[0] for i in weights]
    if (
        any(shape != shapes[0] for shape in shapes)
        or len(held) > len(set(held))
        or not all(C.is_bounded for C in cells)
        or any(C.down[i] != oo or C.up[i] != oo for C in cells for i in held)
    ):
        refuse(X, "its terms are neither boxes nor balls of one norm")
    alike = zip(*(merged(C.balls) for C in cells), strict=True)
    return [balls[0]._replace(radius=sum(ball.radius for ball in balls)) for balls in alike]


def merged(balls: list[Ball]) -> list[Ball]:
    """The least of the balls of each shape."""
    kept: dict[Any, Ball] = {}
    for ball in balls:
        other = kept.get(key := (tuple(ball.weights.items()), ball.p), ball)
        kept[key] = ball._replace(radius=terms.least([ball.radius, other.radius]))
    return list(kept.values())
