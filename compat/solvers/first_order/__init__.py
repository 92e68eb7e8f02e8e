"""A solver for large sparse vector programs, which needs only products with their matrices."""

from compat.solvers.first_order.choice import VectorSolver, outside_cones
from compat.solvers.first_order.solver import FINE, GAP, FirstOrder

__all__ = ["FINE", "GAP", "FirstOrder", "VectorSolver", "outside_cones"]
