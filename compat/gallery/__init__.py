"""Ready problems to learn from, test on and time. Each function returns a `Problem`."""

from typing import TYPE_CHECKING

from compat.gallery.examples import PROBLEMS as PROBLEMS, example as example
from compat.gallery.images import deblurring as deblurring
from compat.gallery.problems import (
    channel as channel,
    cylinders as cylinders,
    diagonal as diagonal,
    double_integration as double_integration,
    every_rule as every_rule,
    gravity as gravity,
    shaw as shaw,
    sparse as sparse,
    spectral as spectral,
    tomography as tomography,
    unfolding as unfolding,
)

if not TYPE_CHECKING:  # type checkers read the "name as name" above
    __all__ = ["PROBLEMS", "example", *PROBLEMS]
