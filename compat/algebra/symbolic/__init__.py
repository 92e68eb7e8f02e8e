"""Support functions and cone bounds as formulas. Importing this package imports SymPy.

Formulas exist in these cases:

================================ ================================ ===============================
set or operation                 `support`                        `bound`, for a diagonal V
================================ ================================ ===============================
ball, box, polytope, ellipsoid   yes                              yes; an ellipsoid if diagonal
scaling, product, hull           from the operands                from the operands
image, invertible inverse image  from the operand                 for a diagonal matrix
translation, symmetrisation      from the operand                 of a box
sum                              from the operands                of boxes; of balls of one norm
intersection                     of boxes and balls of one norm;  of boxes and balls of one norm;
                                 of ℓ1 and ℓ2 balls               of ℓ2 and ℓ4 balls
================================ ================================ ===============================

For `bound`, all ℓp norms with p ≤ 2 count as one, because they give the same bound for a diagonal
V. Balls of different norms have a formula if all nonzero entries of d or V have the same size. A
box in an intersection must contain 0.

If X has no symbols, then a symbol times X has a formula, whose coefficient a solver finds. The
direction or V must then be numeric. For `bound`, X must be bounded, and so must the operands of its
sums, hulls and images.
"""

from compat.algebra.symbolic.bounds import bound_formula
from compat.algebra.symbolic.supports import support_formula

__all__ = ["bound_formula", "support_formula"]
