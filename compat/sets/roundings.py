"""Sets on either side of one whose quadratic forms were rounded to factors.

Every operation grows with its operands, so it is enough to replace each such ellitope.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from compat.sets.base import ConvexSet, rewriting
from compat.sets.ellitopes import Ellitope
from compat.sets.leaves import LpBall
from compat.sets.named import Ellipsoid
from compat.sets.node import walk


def rounded(X: ConvexSet) -> list[Ellitope]:
    """The ellitopes in a tree whose factors are not exactly those of their forms."""
    return [node for node in walk(X) if isinstance(node, Ellitope) and node.roundings]


@rewriting()
def replaced(X: Any, change: Callable[[Ellitope], ConvexSet]) -> Any:
    """The tree with `change` applied to each of those ellitopes. Other fields pass through."""
    if not isinstance(X, ConvexSet) or not rounded(X):
        return X
    Y = (X.definition if isinstance(X, Ellipsoid) else X)._map(lambda Z: replaced(Z, change))
    return change(Y) if isinstance(Y, Ellitope) and Y.roundings else Y


def from_inside(X: ConvexSet) -> Any:
    """A set that lies in the one that the user wrote, and nearly fills it."""
    return replaced(X, _inside)


def _inside(E: Ellitope) -> ConvexSet:
    """The ellitope of the factors from above. If a form is singular, it gives up a share m of each
    level, and is cut off where the excess could use that up.

    With K levels, m/K times the largest value of each is a mixture of vectors of levels, with total
    weight m. So the levels stay admissible, as the squares have shrunk by (1 − m)² < 1 − m.
    """
    solid = Ellitope.from_factors([form.above for form in E.roundings], E.levels)
    if not (m := max(form.margin for form in E.roundings)):
        return solid
    excess = np.max([form.excess for form in E.roundings], axis=0)
    share = 0 if E.free_symbols else m * E._levels.top.min() / len(E.sizes)
    return solid * (1 - m) & LpBall(E.dim, 2, np.sqrt(share)).preimage(np.diag(excess))
