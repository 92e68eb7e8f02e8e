"""The families of noise whose fits differ. A fit looks up its family here, and only here."""

from collections.abc import Mapping
from typing import NamedTuple

from compat.fits import goodness, selection, thresholds
from compat.model import Noise


class Tails(NamedTuple):
    """How tests get their thresholds; the condition for passing one, and what its symbols mean."""

    groups: thresholds.Groups
    condition: str
    meaning: str


CHERNOFF = Tails(
    thresholds.of_moments,
    "h_jᵀ(ω − Ax) ≤ ψ(h_j) + log(1/δ_j)",
    "ψ(h) is the logarithm of the mean of exp(hᵀξ), which is affine in x, and δ_j is the test's "
    "share of ε. This is Chernoff's bound.",
)
NORMAL = Tails(
    thresholds.of_gaussian,
    "h_jᵀ(ω′ − Ax) ≤ t·σ_j",
    "ω′ is the tested observation, and σ_j is the standard deviation of h_jᵀω′. The threshold t "
    "comes from the normal law, with Hunter's bound for correlated tests.",
)
STUDENT = NORMAL._replace(
    meaning="ω′ is the tested observation, and σ_j is the standard deviation of h_jᵀω′, as "
    "estimated from directions that no test uses. The threshold t comes from Student's law, with "
    "Hunter's bound for correlated tests."
)
SUBNORMAL = NORMAL._replace(
    meaning="ω′ is the observation, σ_j² is h_jᵀΣh_j, and a test fails with a probability of at "
    "most exp(−t²/2)."
)
POISSON = Tails(
    thresholds.of_poisson,
    "P(w_jᵀN ≥ w_jᵀω′) > δ_j",
    "ω′ holds the tested counts, N stands for new counts of the signal x, and δ_j is the test's "
    "share of ε. For a plain sum of channels, that p-value is an exact Poisson or binomial tail. "
    "For other weights, a sharpened form of Chernoff's bound replaces it. Either way, the signals "
    "that pass obey a linear inequality.",
)
BINOMIAL = POISSON._replace(groups=thresholds.of_draws)


class Family(NamedTuple):
    """How the tests are chosen, which tails they have, and how the best signal is judged."""

    selection: type[selection.Selection]
    tails: Tails
    goodness: type[goodness.Goodness]


FAMILIES: Mapping[str, Family] = {
    "moments": Family(selection.Selection, CHERNOFF, goodness.Goodness),
    "subgaussian": Family(selection.NormalSelection, SUBNORMAL, goodness.SubGaussianGoodness),
    "no noise": Family(selection.NoiselessSelection, SUBNORMAL, goodness.SubGaussianGoodness),
    "gaussian sum": Family(selection.NormalSelection, NORMAL, goodness.GaussianGoodness),
    "gaussian": Family(selection.GaussianSelection, NORMAL, goodness.GaussianGoodness),
    "student": Family(selection.StudentSelection, STUDENT, goodness.StudentGoodness),
    "draws": Family(selection.DrawSelection, BINOMIAL, goodness.CountGoodness),
    "poisson": Family(selection.PoissonSelection, POISSON, goodness.CountGoodness),
    "overdispersed": Family(selection.OverdispersedSelection, POISSON, goodness.CountGoodness),
    "scattered": Family(selection.ScatteredSelection, POISSON, goodness.ScatteredGoodness),
}


def family_of(noise: Noise) -> Family:
    return FAMILIES[noise._family]
