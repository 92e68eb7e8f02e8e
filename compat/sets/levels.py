"""The names by which pickles from the first release look for these classes."""

from compat.sets.geometry.levels import Levels
from compat.sets.named import Ellipsoid

__all__ = ["Ellipsoid", "Levels"]
