"""Least squares and linear programs over a box.

Most signal sets of a fit are boxes, as with x ≥ 0. These methods are several times faster on them
than a general conic one, and they do not mind columns that the data hardly see.
"""

from compat.solvers.boxes.linear import maxima as maxima
from compat.solvers.boxes.squares import least_squares as least_squares
