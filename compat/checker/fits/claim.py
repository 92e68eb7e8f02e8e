"""What a fit claims, and the layout of its proof.

A *test* is a vector w of weights. A signal fails it if wᵀω is too large for the mean Ax. The
weights and the failure probability must not depend on the data that they test, which no checker
can see. All else may: a test may be left out or loosened, and the signals that pass it may be
enclosed by any linear inequalities. Each group of tests is checked to imply its inequalities
−hᵀAx ≤ `limits`, for vectors h that its kind defines.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, NotRequired, TypedDict

from compat.checker.frames import SubstitutionProof
from compat.checker.intervals import Floats, Interval, Matrix
from compat.checker.laws import Law
from compat.checker.proofs import SupportProof
from compat.checker.ranges import RangeProof
from compat.checker.tree import Statement

#: The file format that today's proofs are for. Earlier ones state no version.
VERSION = 4


@dataclass(frozen=True, eq=False)
class Measurement:
    """An observation `omega` with the mean Ax, and the `law` of its noise.

    With `off_counts`, Poisson counts have the means Ax + b for an unknown b ≥ 0, and those of a
    second run have the means `off_exposure`·b. The `seed` fixes the split of the data, in the way
    of a format `version`. The last so many `uncounted` entries of x are errors that are added to
    any counts, and so are no part of their mean.
    """

    A: Matrix
    law: Law
    omega: Floats
    seed: int
    version: int = VERSION
    off_counts: Floats | None = None
    off_exposure: float = 1.0
    uncounted: int = 0
    #: A part of the mean that is known. Only the estimate of an unknown level has a use for it.
    known_mean: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class FitClaim:
    """For every x in `signal`, with probability at least 1 − `epsilon`, lower ≤ Bx ≤ upper.

    With `denominators` D, the limits are on each ratio (Bx)ₖ/(Dx)ₖ. Unless `simultaneous`, the
    probability is that of each row on its own.
    """

    measurement: Measurement
    signal: Statement
    epsilon: float
    B: Floats
    denominators: Floats | None
    simultaneous: bool
    lower: Floats
    upper: Floats


class Group(TypedDict):
    """Tests whose weights are the columns of H. They see all of the observation or, if `split`,
    what the pilot leaves of it. With a `row`, they serve the interval of that row of B alone.
    Tests of Poisson counts that are `given_total` are made conditionally on the total count.
    Tests of counts that share ε with those of a pilot are marked `is_fixed`."""

    H: Floats
    limits: Floats
    split: bool
    row: NotRequired[int]
    given_total: NotRequired[bool]
    is_fixed: NotRequired[bool]


class GaussianTests(Group):
    """Each test allows `threshold` standard deviations. `parents` links a test to an earlier one
    for Hunter's bound, or holds −1."""

    kind: Literal["gaussian"]
    threshold: float
    parents: Floats


class SumTests(Group):
    """Each test is plus or minus a sum of counts, and is failed at a p-value of at most `tail`.
    That is so wherever the mean of the sum is beyond its entry of `means`, unless that is NaN."""

    kind: Literal["sums"]
    tail: float
    means: Floats


class Companion(TypedDict):
    """For each test, a second one with the squared weights, and the tilt at which it is read."""

    tail: float
    tilts: Floats


class TiltedTests(Group):
    """Each test is failed at a p-value of at most `tail`. Inequality k is the bound on the p-value
    of test `tests[k]` at the exponential tilt `tilts[k]`. Companions bound the `variance` of a
    test from below, and its measured `background` from above."""

    kind: Literal["tilted"]
    tail: float
    tests: Floats
    tilts: Floats
    variance: NotRequired[Companion]
    background: NotRequired[Companion]


class MomentTests(Group):
    """Like `TiltedTests`, with Chernoff's bound on each p-value."""

    kind: Literal["moments"]
    tail: float
    tests: Floats
    tilts: Floats


class LevelProof(TypedDict, total=False):
    """The residual ω − known_mean − Σ·basis·weights has at most the `length`, in the metric of Σ⁻¹.
    The last so many columns of the basis were `set_aside` to choose the tests.
    In version 2, `sigma` is a limit on the noise level that fails with the probability `tail`."""

    basis: Floats
    weights: Floats
    length: float
    set_aside: int
    sigma: float
    tail: float


class Version2Tests(Group):
    """Tests of the stored `data`, whose share of the observation is `exposure`."""

    kind: Literal["version 2"]
    tails: Floats
    data: Floats
    exposure: float


TestGroup = GaussianTests | SumTests | TiltedTests | MomentTests | Version2Tests


class Inequalities(NamedTuple):
    """The signal obeys −h·Ax + `extra`·x ≤ limits, row by row, but with the probability `tail`."""

    h: Interval
    limits: Interval
    tail: Interval
    extra: Interval | None = None


class Batch(TypedDict):
    """The multipliers for some of the functionals, all of one `row` of B if that is given."""

    functionals: Floats
    support: SupportProof
    row: NotRequired[int]


class Attempt(TypedDict):
    """Limits that are proved in one system of coordinates."""

    frame: SubstitutionProof
    ranges: RangeProof
    batches: list[Batch]


class LeastSquaresProof(TypedDict):
    """The columns of H estimate the coordinates that the `frame` keeps. All their combinations are
    within `radius` standard deviations, and those of some `functionals` within `threshold`."""

    frame: SubstitutionProof
    H: Floats
    radius: float
    threshold: NotRequired[float]
    functionals: NotRequired[Floats]


class FitProof(TypedDict):
    """Three failure probabilities belong to no group of tests: that of the limits on the total
    count, that of an estimated dispersion, and what was set aside for tests but is `unused`. For
    ratios, `pivots` holds a guess at each limit, and `signs` the denominators' signs."""

    version: NotRequired[int]
    tests: list[TestGroup]
    attempts: list[Attempt]
    least_squares: NotRequired[LeastSquaresProof]
    total_tail: NotRequired[float]
    dispersion_tail: NotRequired[float]
    unused: NotRequired[float]
    level: NotRequired[LevelProof]
    pivots: NotRequired[Floats]
    signs: NotRequired[Floats]
