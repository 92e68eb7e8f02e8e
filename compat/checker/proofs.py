"""The layout of each kind of proof. The keys are those of the saved files.

A proof about a set mirrors its tree: a dictionary of arrays, with one proof in `parts` for each
part of the node. Its arrays are multipliers, which may be anything, and bounds, which are checked.
A draft has only the multipliers, and `ProofWriter` fills in the bounds.

These types hold the library to one spelling. They promise nothing about a proof from a file, so
the checker reads each array through `take`, which tests it.
"""

from typing import Any, Generic, Required, TypedDict, TypeVar, final

from compat.checker.intervals import Floats, Matrix

Entry = TypeVar("Entry")
Number = float | Floats


class SupportLayout(TypedDict, Generic[Entry], total=False):
    """The multipliers that bound linear forms over a node, with a row for each form."""

    parts: "list[SupportLayout[Entry]]"
    #: The node is left out, so that it stands for the whole space.
    ignored: bool
    #: What an operand of an intersection takes of each form.
    share: Entry
    #: A y with yM near the form, where M is the matrix of a preimage, an ellitope or a spectratope.
    dual: Entry
    #: The weights of the levels of an ellitope, a spectratope or an absolute-norm ball.
    levels: Entry
    #: What the base of an absolute-norm ball takes of the absolute values of each form.
    base: Entry
    #: The proof for the second point of a symmetrisation.
    opposite: "SupportLayout[Entry]"


SupportProof = SupportLayout[Floats]


class BoxProof(TypedDict, total=False):
    """Boxes around the variables of a tree; `support.enclose` has the argument."""

    parts: "list[BoxProof]"
    #: The box is the one that the nodes state, which needs none of the keys below.
    stated: bool
    mid: Floats
    #: The half-widths that are assumed while the boxes are proved.
    assumed: Floats
    support: SupportProof
    #: Bound: the half-widths of this box, and of those that wait for it.
    rad: Floats


class SlabProof(TypedDict):
    """Σ roots_k²·(directions_k·x − mid_k)², with the proof of the range of each direction."""

    directions: Floats
    mid: Floats
    roots: Floats
    support: SupportProof


class ImpliedProof(TypedDict, total=False):
    """An implied ℓ1 constraint on some y = Gx + g, and the quadratic forms that it bounds."""

    #: The constraint is that of the ℓ1 ball at this path in the tree, or else it comes from
    #: `directions`, whose least values and largest sum `signs` proves.
    path: Floats
    directions: Floats
    signs: SupportProof
    #: The form root²·Σ y_i²/caps_i, where `support` proves abs(y) ≤ caps.
    root: Number
    caps: Floats
    support: SupportProof
    #: The factor of a form on the simplex that holds y.
    V: Floats


class FrameProof(TypedDict, total=False):
    """A matrix inequality Y ⪰ 0 is read as VᵀYV ⪰ 0."""

    V: Floats


class ProductsProof(TypedDict, total=False):
    """The form root²·‖V (x, 1)‖², which is at most root²; products.py has the argument."""

    root: Number
    V: Floats
    #: The bound is for (X − X)/2, from the inequalities of two points.
    differences: bool
    #: What is added to each linear inequality; 0 leaves it out. `pairs` is the N of the others.
    margins: Floats
    pairs: Floats
    #: The weights of the equalities, and a frame for each matrix inequality.
    equalities: Floats
    frames: list[FrameProof]
    #: The basis in which the form is tested.
    basis: Floats


class ConeProof(TypedDict, total=False):
    """The multipliers of a quadratic form W with xᵀWx ≤ τ on a node."""

    #: A `ConeProof` for each part of an operation, but a `SupportProof` for each set of levels.
    parts: list[Any]
    ignored: bool
    #: The square roots of the weights, and the factor of the matrix variable.
    roots: Floats
    V: Floats
    #: For an absolute-norm ball, the skew part of its matrix and the proof for the rows of that.
    skew: Floats
    rows: SupportProof
    #: What is added to the form of a node with a variable of its own; see `Cones.operand`.
    slabs: SlabProof
    implied: list[ImpliedProof]
    products: ProductsProof
    floor: Number
    segment: Number
    #: Bounds: √τ, and the factor by which an operand's form exceeds the V of an image or a hull.
    radius: Number
    kappa: Number


class NormProof(TypedDict, total=False):
    """The step from a quadratic form to the norm of the loss. The 2-norm needs no dual ball."""

    dual_ball: ConeProof
    boxes: BoxProof
    #: Bound: the factor that makes the last matrix inequality hold.
    kappa: Number


HasKappa = ConeProof | NormProof


@final
class ConicArgument(NormProof, total=False):
    """The conic or the central argument: the cone of the set, and a root for each column of H."""

    signal: Required[ConeProof]
    roots: Floats


@final
class CoordinateArgument(TypedDict, total=False):
    """A cap on each entry of Bz, and perhaps an ℓρ ball around all of them."""

    #: Each row of B is a combination of the rows of HᵀA with these weights, plus a remainder.
    weights: Matrix
    #: The proofs for half of the remainder, and for the negative of that. If H is sparse, so is the
    #: remainder. They are then empty, and the box around the set pays for it.
    support: SupportProof
    opposite: SupportProof
    #: The ball is a multiple of ‖gamma·Bz‖_rho ≤ 1, and `log_price` is for `norms.psi`.
    gamma: Floats
    rho: float
    log_price: float
    #: Bounds: the caps, and the half-axes of the ball.
    caps: Floats
    axes: Floats


class AffineArgument(TypedDict, total=False):
    """With the weights y of a coordinate argument, a row of B is estimated by yᵀHᵀω + its offset.
    The error exceeds its cap with at most the probability in `tails`."""

    offsets: Floats
    caps: Floats
    #: Bounds: on the size of the mean of each error, on its standard deviation, and that tail.
    biases: Floats
    deviations: Floats
    tails: Floats


@final
class ConstantArgument(TypedDict):
    """The estimate that ignores the data."""

    centre: Floats


Argument = ConicArgument | CoordinateArgument | ConstantArgument


class JointProof(TypedDict, total=False):
    """That ‖Hᵀξ‖₂ > 1 has at most the probability `tail`, for the leading `columns` of H."""

    columns: float
    tail: float
    #: The rate of Chernoff's bound, or the floor under the weights of Ruben's series.
    rate: float
    floor: float
    #: For counts, the proofs of the two sums in `joint.moments`.
    inner: SupportProof
    outer: SupportProof


class LinesProof(TypedDict):
    """How an unbounded set is cut down to the bounded one that the rest of the proof is about."""

    #: For each box and cone of the tree, in order: 1 at the coordinates that lose their ends.
    freed: list[Floats]
    #: How many of the last columns of H test the lines.
    columns: float
    #: Linear forms that are held near 0 along the lines that neither A nor B sees.
    pins: Floats


class RiskProof(TypedDict, total=False):
    """The whole proof of a `Claim`: the tails of the noise, and one argument for the error."""

    lines: LinesProof
    boxes: BoxProof
    #: For counts, the proof of the largest variance of each column that is tested on its own.
    variances: SupportProof
    #: Bounds: the variance of each of those columns, and the probability that it fails.
    spreads: Floats
    tails: Floats
    joint: JointProof
    conic: ConicArgument
    central: ConicArgument
    coordinate: CoordinateArgument
    constant: ConstantArgument
    #: The conic or the coordinate argument is for the midpoints of the ranges.
    midpoints: bool
    #: The weights of the coordinate argument make an affine estimate, which the bound is for.
    affine: AffineArgument
    #: The loss is a weighted ℓr norm. The argument is for that r, with the weights in B.
    weighted: bool
