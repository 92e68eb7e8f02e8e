"""From tree to tree: simplification and polars. Closed forms are in `formulas`."""

from compat.algebra.polars import polar
from compat.algebra.simplifier import Rewrite, rewrites, simplify

__all__ = ["Rewrite", "polar", "rewrites", "simplify"]
