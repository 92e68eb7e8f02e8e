"""The families of noise whose fits differ. A fit looks up its family here, and only here."""

from typing import NamedTuple

from compat.fits import goodness, selection
from compat.fits.space import Space


class Family(NamedTuple):
    """How the tests are chosen, and how the best signal is found and judged."""

    selection: type[selection.Selection]
    goodness: type[goodness.Goodness]


FAMILIES = {
    "moments": Family(selection.Selection, goodness.Goodness),
    "subgaussian": Family(selection.NormalSelection, goodness.SubGaussianGoodness),
    "no noise": Family(selection.NoiselessSelection, goodness.SubGaussianGoodness),
    "gaussian": Family(selection.NormalSelection, goodness.GaussianGoodness),
    "student": Family(selection.StudentSelection, goodness.StudentGoodness),
    "draws": Family(selection.DrawSelection, goodness.CountGoodness),
    "poisson": Family(selection.PoissonSelection, goodness.CountGoodness),
    "scattered": Family(selection.ScatteredSelection, goodness.ScatteredGoodness),
}


def family_of(space: Space) -> Family:
    return FAMILIES[space.noise._family]
