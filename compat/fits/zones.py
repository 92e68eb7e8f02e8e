"""How the total of Poisson counts divides ε among the kinds of test, and why it may.

Few events are best served by an upper limit on their total, more by tests that are aimed at a faint
signal, and many by a pilot. That choice is made by the data, so it must be paid for. The totals are
cut into zones so wide that, but for the `STRAY` share of ε, any one signal meets only two
neighbours among them. A test with a smaller share is the same test loosened. So the level holds if,
for any two neighbours, the larger shares of each kind add up to no more than is available.
"""

from bisect import bisect_left
from itertools import accumulate
from math import log
from typing import NamedTuple

from scipy.special import gammainccinv, pdtrc


class Shares(NamedTuple):
    """The shares of ε for an upper limit on the total count, and for the tests that are aimed from
    a faint signal, from the fixed family and from a pilot."""

    total: float = 0
    faint: float = 0
    family: float = 0
    pilot: float = 0


#: The shares in each zone, from the fewest events to the most. With the auxiliary tests and `STRAY`
#: they leave a hundredth of ε, which covers the departure of a seeded split from a random one.
ZONES = (
    Shares(total=0.53, faint=0.34),
    Shares(total=0.17, faint=0.34),
    Shares(total=0.17, faint=0.6, family=0.1),
    Shares(faint=0.38, family=0.1),
    Shares(family=0.1, pilot=0.39),
    Shares(family=0.1, pilot=0.77),
)
#: Each zone but the last ends at this total, or later if it must be wider.
ENDS = (8, 30, 150, 290, 400)
#: The share of ε for a total that strays beyond the two zones of its signal.
STRAY = 0.02
#: The share of the auxiliary tests for a single count, whose two tails they only repeat.
REPEATED = 0.01


def zone(total: float, epsilon: float) -> int:
    """Which of `ZONES` a total count lies in."""
    chance = STRAY * epsilon / 2
    ends = accumulate(ENDS, lambda before, end: max(end, _least_end(before, chance)))
    return sum(total > end for end in ends)


def _least_end(before: int, chance: float) -> int:
    """Where a zone may end, if the zone below it ends at `before`.

    A count with a mean above `mean` falls below the zone with at most the `chance`. One with a
    smaller mean must fall above the zone as rarely.
    """
    mean = gammainccinv(before + 1, chance)
    return bisect_left(range(10**6), True, key=lambda end: pdtrc(end, mean) <= chance)


def tails_of_one_count(count: float, epsilon: float) -> tuple[float, float]:
    """The failure probabilities of the upper and the lower limit on the mean of a single count.

    They are halves, as in Garwood's interval, except for faint means: those that a count of 0 would
    not reject with a half. For these the upper limit gets two thirds, which only that count uses,
    and the lower limit gets a third. A count that rejects all of them has no need to spare them.
    """
    available = (1 - REPEATED) * epsilon
    may_be_faint = count < 1 or pdtrc(count - 1, -log(available / 2)) > available / 3
    return available * (2 / 3 if count == 0 else 1 / 2), available / (3 if may_be_faint else 2)
