"""The data of an estimation problem, checked once."""

from __future__ import annotations

import re
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any, Self, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat import arrays, linear_maps
from compat.arrays import Array, Shape
from compat.checker.losses import weighted_norm
from compat.checker.tree import Statement
from compat.errors import InputError, InputTypeError, LimitError
from compat.labels import Labels, Names, aligned, aligned_vectors, labels_of, order
from compat.limits import MAX_ENTRY, require_memory
from compat.linear_maps import LinearMap, dense
from compat.model import extension
from compat.model.extension import MeasuredBackground
from compat.model.losses import Loss, LpLoss
from compat.model.noise import Noise, Resolution
from compat.model.noise.guarantee import Guarantee
from compat.model.norms import Norm
from compat.pickles import Rebuilt
from compat.sets import ConvexSet, queries, walk
from compat.sets.base import Typeset, brief, numeric
from compat.solvers.threads import blas_threads


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem(Rebuilt, Typeset):
    """Estimate Bx from ω = Ax + ξ, knowing that x lies in a convex set.

    Parameters
    ----------
    A : array_like, shape (m, n)
        What is observed: a dense or a sparse matrix, which stays so, or a `LinearOperator`, which
        is read into a sparse one. If it is complex, so is ω, whose real and imaginary parts each
        have the stated noise. The signal is always real.
    signal : ConvexSet
        A nonempty set that holds x. For a risk bound it may be unbounded only in directions that
        the data see or that B does not, and not with counts.
    noise : Gaussian, SubGaussian, Poisson, Discrete, Laplace or Bounded
        The law of ω. Independent terms add up, as in ``Poisson() + Gaussian(3)``.
    B : array_like, shape (ν, n), or slice, optional
        What is wanted; by default x itself. A slice picks some of its coordinates.
    loss : float, str or Norm
        The norm of the error: an exponent r in [1, ∞], a name such as "l2" or "inf", or a `Norm`.
    epsilon : float
        The probability with which the error may exceed the risk bound.
    background : array_like, ConvexSet or MeasuredBackground, optional
        The mean of ω is Ax + b: for this vector b, for some b in this set, or for the b that was
        counted in another run.
    response_error : array_like, optional
        The true response is within this of A, entry by entry. It needs signals x ≥ 0.

    Notes
    -----
    If A is a pandas table, its index names the channels and its columns the unknowns. Any other
    pandas argument, here or in a later call, is put in that order by its labels.

    Examples
    --------
    >>> from compat import Gaussian, LpBall
    >>> Problem(np.eye(3), LpBall(3), Gaussian(0.1)).loss
    2.0
    """

    A: LinearMap
    signal: ConvexSet
    noise: Noise
    _: KW_ONLY
    B: LinearMap
    loss: float | Norm
    epsilon: float
    background: Any
    response_error: LinearMap | None

    _kept = ("_origin", "_labels", "_shapes", "_resolution", "_is_response_signed")
    #: For the bounded problem that stands for an unbounded one, the `drift` of its claims.
    _drift = 0.0
    #: The shapes that an observation must agree with, by their sources.
    _shapes = cached_property(
        lambda self: _shapes_of_channels(self.A.shape[0], self.signal, self.noise, None)
    )

    def __init__(
        self,
        A: ArrayLike,
        signal: ConvexSet,
        noise: Noise,
        *,
        B: ArrayLike | slice | None = None,
        loss: float | str | Norm = 2,
        epsilon: float = 0.05,
        background: ArrayLike | ConvexSet | MeasuredBackground | None = None,
        response_error: ArrayLike | None = None,
    ) -> None:
        n = numeric(signal, "the signal set").dim
        if not isinstance(noise, Noise):
            raise InputTypeError(f"noise must be a scheme such as Gaussian(0.1), not {noise!r:.60}")
        signal._flattened(np.empty(getattr(B, "image_shape", 0)), "the image of labels")
        labels, noise, B, b, E = _in_order(A, n, noise, B, background, response_error)
        self._labelled(labels)
        A = _fitting(linear_maps.checked_complex(A, "A"), "A", signal)
        is_complex, m = np.iscomplexobj(A), A.shape[0]
        real = linear_maps.vstack([A.real, A.imag]) if is_complex else A
        noise._check_size(m, real.shape[0])
        vars(self)["_shapes"] = _shapes_of_channels(m, signal, noise, b)
        if not isinstance(b, ConvexSet):
            b = arrays.flattened(b, "background", m, {})
        if is_complex and b is not None and not isinstance(b, ConvexSet):
            halves = arrays.complex_parts(b, "background")
            b = np.concatenate([arrays.broadcast(half, "background", m) for half in halves])
        b = extension.checked_background(b, real, noise)
        E = extension.checked_response_error(E, A)
        B = linear_maps.identity(n) if B is None else linear_maps.checked(B, "B")
        _fitting(B, "B", signal)
        _check_magnitudes(real, B, signal)
        if isinstance(loss, ConvexSet):
            raise InputTypeError("loss is a set: pass Norm(ball=…) or Norm(dual_ball=…)")
        if not isinstance(loss, Norm):
            loss = arrays.exponent(_spelled(loss) if isinstance(loss, str) else loss, "loss")
        elif loss.dual_ball.dim != B.shape[0]:
            raise InputError(f"the loss has dimension {loss.dual_ball.dim}, but B shape {B.shape}")
        epsilon = arrays.number(epsilon, "epsilon")
        if not 1e-100 <= epsilon < 1:
            hint = "; the least allowed is 1e-100" if 0 < epsilon < 1 else ""
            if 1 < epsilon < 100:
                hint = f"; for {epsilon:g}%, pass {min(epsilon, 100 - epsilon) / 100:g}"
            raise InputError(
                f"epsilon is the probability of failure, in (0, 1), but is {epsilon:g}{hint}"
            )
        vars(self).update(A=A, signal=signal, noise=noise, B=B, loss=loss, epsilon=epsilon)
        vars(self).update(background=b, response_error=E)
        if not vars(self).pop("_without_solver", False):
            arrays.common_shape(self._shapes)
            with blas_threads(n):
                queries(signal).require_nonempty("the signal set")
                queries(signal).require_faithful()
                extension.check_sets(A, signal, b, E, noise)

    @classmethod
    def _stated(cls, **arguments: Any) -> Self:
        """A problem without the checks that take a solver: it has passed them, or has a proof."""
        self = cls.__new__(cls)
        vars(self)["_without_solver"] = True
        cls.__init__(self, **arguments)
        return self

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"background": as_given(self.background, self.A)}

    def _changed(self, **arguments: Any) -> Problem:
        """This problem with other arguments, which are known to pass the checks, and no labels."""
        return Problem._stated(**self._arguments() | arguments)

    @property
    def labels(self) -> Names:
        """The labels of the channels, of the unknowns and of the rows of B, or None for each."""
        return Names(*vars(self).get("_labels", ()))

    def _labelled(self, labels: Names) -> Self:
        """Give a problem that is being built its labels, in a form that any release unpickles."""
        vars(self)["_labels"] = tuple(labels)
        return self

    @property
    def _is_entrywise(self) -> bool:
        """Whether the loss is the largest error of a row of B, as it is for a single row."""
        return bool(self.loss == np.inf or self.B.shape[0] == 1)

    @property
    def _is_complex(self) -> bool:
        return np.iscomplexobj(self.A)

    @property
    def _is_response_nonnegative(self) -> bool:
        """Whether an uncertain response is taken to have no negative entry. That is so for counts
        if A has none, and had none in any channel that was left out."""
        is_signed = vars(self).get("_is_response_signed")
        return self.noise._has_counts and not is_signed and bool(self.A.min() >= 0)

    @property
    def _is_for_fit(self) -> bool:
        """Whether the model is one that only `fit` takes."""
        is_measured = isinstance(self.background, MeasuredBackground)
        return is_measured or bool(self.noise._why_only_for_fit)

    @property
    def _counted(self) -> LinearMap:
        """For an extended problem, the matrix that gives the means of any counts in the noise.
        It is A, but for the columns of the bounded errors, which come last."""
        if self._original._errors is None:
            return self.A
        m, n = self.A.shape
        return linear_maps.hstack([self.A[:, : n - m], linear_maps.zeros(m, m)])

    @cached_property
    def _real_noise(self) -> Noise:
        """The noise of the real channels, of which a complex one has two."""
        if not self._is_complex:
            return self.noise
        m = self.A.shape[0]
        return self.noise._picked(np.tile(np.arange(m), 2), np.arange(2 * m))

    @cached_property
    def _errors(self) -> ConvexSet | None:
        """The set of the bounded errors of the real channels, if the noise has any."""
        m = self.A.shape[0]
        return self._real_noise._errors(2 * m if self._is_complex else m)

    @property
    def _guarantee(self) -> Guarantee:
        return self.noise._guarantee(self.epsilon)

    @cached_property
    def _plain(self) -> Problem:
        """The `_extended` problem with dense matrices, for the methods that factor them."""
        problem = self._extended
        (m, n), order = problem.A.shape, max(node.dim for node in walk(problem.signal))
        needed = 100.0 * order**2 + 16.0 * (m + problem.B.shape[0]) * n
        require_memory(needed, f"dense algebra on {n} unknowns")
        if not (sp.issparse(problem.A) or sp.issparse(problem.B)):
            return problem
        return problem._derived(A=dense(problem.A), B=dense(problem.B))._labelled(problem.labels)

    @cached_property
    def _extended(self) -> Problem:
        """The same problem as real channels with the mean A z, for a z that starts with x. What
        is sparse stays so."""
        A, X, noise, E = self.A, self.signal, self._real_noise, self.response_error
        if self._is_complex:
            A = linear_maps.vstack([A.real, A.imag])
            E = None if E is None else linear_maps.vstack([E, E])
        b = None if isinstance(self.background, MeasuredBackground) else self.background
        if b is not None or E is not None:
            is_nonnegative = self._is_response_nonnegative
            A, X = extension.extended(A, X, b, E, noise, is_nonnegative=is_nonnegative)
        if self._errors is not None:
            A, X = extension.with_errors(A, X, self._errors, noise)
            if noise._is_random:
                noise = noise._random_part
            else:  # a proof is for these very numbers, so files and pickles keep them
                if "_resolution" not in vars(self):
                    vars(self)["_resolution"] = extension.resolution(A, X)
                noise = Resolution(vars(self)["_resolution"])
        if A is self.A:
            return self
        further = linear_maps.zeros(self.B.shape[0], X.dim - self.signal.dim)
        B = linear_maps.hstack([self.B, further])
        return self._derived(A=A, signal=X, noise=noise, B=B, background=None, response_error=None)

    @cached_property
    def _weighted(self) -> tuple[Problem, Array]:
        """The plain problem as the designs take it, and the factor on each row of its B. A `Norm`
        that is a weighted ℓr norm becomes the exponent r, with the weights as those factors."""
        plain, loss = self._plain, self._metric.statement()
        if not isinstance(loss, Statement) or not (norm := weighted_norm(loss)):
            return plain, np.ones(len(plain.B))
        exponent, weights = norm[0], norm[1].mid
        return plain._derived(B=arrays.frozen(weights[:, None] * plain.B), loss=exponent), weights

    @property
    def _original(self) -> Problem:
        """The problem as the user wrote it."""
        return cast(Problem, vars(self).get("_origin", self))

    def _with_model(self, A: Array, noise: Noise) -> Problem:
        """A plain problem, observed otherwise."""
        return self._derived(A=A, noise=noise, background=None)._plain

    def _derived(self, **arguments: Any) -> Problem:
        """A `_changed` form of this problem, which remembers the `_original`."""
        problem = self._changed(**arguments)
        vars(problem)["_origin"] = self._original
        return problem

    def _extend(self, forms: Array) -> Array:
        """Linear forms of x, as forms of the plain problem's signal."""
        return np.pad(forms, ((0, 0), (0, self._extended.signal.dim - self.signal.dim)))

    def _vectors(self, value: Any, name: str) -> tuple[Array, bool]:
        """One vector with an entry for each unknown, or several as rows; and whether it was one."""
        value = aligned_vectors(value, name, self.labels.unknowns)
        return arrays.rows(self.signal._flattened(value, name), name, self.signal.dim)

    def norm(self, w: ArrayLike) -> Any:
        """Measure an error in the norm that is the problem's loss.

        Parameters
        ----------
        w : array_like, shape (ν,) or (count, ν)
            An estimate minus Bx, or one such error in each row.

        Returns
        -------
        float or ndarray

        Examples
        --------
        >>> import compat as cc
        >>> float(cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1), loss=1).norm([3, -4]))
        7.0
        """
        return self._metric(w)

    def observe(self, x: ArrayLike, seed: int | np.random.Generator | None = None) -> Array:
        """Simulate an observation of a signal.

        The response is A itself, and a background that is a set is taken at a point inside it.

        Parameters
        ----------
        x : array_like, shape (n,) or (count, n)
            The signal, or one in each row. An image may keep its own shape.
        seed : int or numpy.random.Generator, optional
            The source of the random numbers.

        Returns
        -------
        ndarray, shape (m,) or (count, m)

        Examples
        --------
        >>> import compat as cc
        >>> cc.Problem([[1, 1]], cc.LpBall(2), cc.Gaussian(1e-4)).observe([0.2, 0.3], 0).round(2)
        array([0.5])
        """
        signals, single = self._vectors(x, "the signal")
        plain, b = self._extended, self.background
        mean = (signals[0] if single else signals) @ plain.A[:, : self.signal.dim].T
        if isinstance(b, MeasuredBackground):
            b = b.counts / b.exposure
        if b is not None:
            mean = mean + (queries(b).inner_point if isinstance(b, ConvexSet) else b)
        omega = self._real_noise.draw(mean, seed)
        m = self.A.shape[0]
        return np.asarray(omega[..., :m] + 1j * omega[..., m:]) if self._is_complex else omega

    def _observation(self, omega: Any) -> Array:
        """One checked observation, in the channels of the plain problem."""
        observations = self._observations(omega)[0]
        if len(observations) != 1:
            raise InputError(f"omega must be one observation, but has {len(observations)} rows")
        return np.asarray(observations[0])

    def _observations(self, omega: Any) -> tuple[Array, bool]:
        omega = aligned_vectors(omega, "omega", self.labels.channels)
        if np.ma.is_masked(omega):
            first = np.argwhere(np.ma.getmaskarray(omega))[0].tolist()
            raise InputError(
                f"omega has a masked entry at {first}: state the problem without the rows of A for "
                "those channels and pass the rest, or use fit"
            )
        omega, m = self._flattened(omega, "omega"), self.A.shape[0]
        halves = arrays.complex_parts(omega, "omega") if self._is_complex else [omega]
        rows, singles = zip(*[arrays.rows(half, "omega", m) for half in halves], strict=True)
        observations = np.hstack(rows)
        self.noise._check_observations(observations)
        return observations, singles[0]

    def _flattened(self, value: Any, name: str) -> Any:
        """Observations, with each that has a shape of its own flattened."""
        return arrays.flattened(value, name, self.A.shape[0], self._shapes)

    @cached_property
    def _metric(self) -> Loss:
        """The loss as an object."""
        loss = self.loss
        return loss._loss if isinstance(loss, Norm) else LpLoss(loss, self.B.shape[0])

    @cached_property
    def _key(self) -> tuple[object, ...]:
        given = self.A, self.B, self.background, self.response_error
        keys = [
            sha256(linear_maps.key(v)).digest() if linear_maps.is_array(v) else v for v in given
        ]
        keys.append(vars(self).get("_is_response_signed"))
        return (*keys, self.signal, self.noise, self.loss, self.epsilon)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Problem) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        given = {"background": self.background, "response_error": self.response_error}
        extras = "".join(f", {name}={brief(v, 1)}" for name, v in given.items() if v is not None)
        return (
            f"Problem(A={brief(self.A, 0)}, signal={self.signal}, noise={self.noise}, "
            f"B={brief(self.B, 0)}, loss={brief(self.loss, 0)}, epsilon={self.epsilon:g}{extras})"
        )


def _in_order(
    A: Any, n: int, noise: Noise, B: Any, b: Any, E: Any
) -> tuple[Names, Noise, Any, Any, Any]:
    """The labels of a problem, and its other arguments in their order. Where A has none, the first
    argument that has them sets the order."""
    is_measured = isinstance(b, MeasuredBackground)
    is_image = sum(side > 1 for side in getattr(b, "shape", ())) > 1
    is_table = len(getattr(A, "shape", ())) == 2
    channels = (labels_of(A, 0) if is_table else None) or noise._labels
    channels = channels or (b._labels if is_measured else None if is_image else labels_of(b, 0))
    unknowns = labels_of(A, int(is_table)) or labels_of(B, len(getattr(B, "shape", (0,))) - 1)

    rows: Labels = unknowns
    if isinstance(B, slice):
        rows, B = unknowns and unknowns[B], linear_maps.picking(np.arange(n)[B], n)
    elif B is not None:
        name = getattr(B, "name", None)
        rows = labels_of(B, 0) if np.ndim(B) == 2 else None if name is None else (str(name),)
        B = aligned_vectors(B, "B", unknowns)
    if not is_measured:
        b = b if is_image else aligned_vectors(b, "background", channels)
    elif not isinstance(places := order(b._labels, channels, "the background"), slice):
        b = b._picked(np.array(places))
    E = aligned(E, "response_error", channels, unknowns)
    return Names(channels, unknowns, rows), noise._ordered(channels), B, b, E


def as_given(b: Any, A: LinearMap) -> Any:
    """A background as the constructor takes it. Beside a complex A, a problem holds a vector as
    its real parts followed by its imaginary parts."""
    m = A.shape[0]
    return b[:m] + 1j * b[m:] if np.iscomplexobj(A) and isinstance(b, np.ndarray) else b


def _spelled(loss: str) -> float:
    """The exponent that a name such as "l2", "L_inf" or "max" stands for."""
    name = re.sub(r"^(ell|l|ℓ)|[-_ ]|norm$", "", loss.strip().lower())
    try:
        return float({"max": "inf", "sup": "inf", "∞": "inf", "euclidean": "2"}.get(name, name))
    except ValueError:
        raise InputError(
            f"loss={loss!r} is no known norm: pass an exponent such as 1, 2 or np.inf, a name such "
            "as 'l2' or 'inf', or a Norm"
        ) from None


def _shapes_of_channels(m: int, signal: ConvexSet, noise: Noise, b: Any) -> dict[str, Shape]:
    """Those that are stated. As many data as the signal has are in its shape."""
    shapes = {"a point of the set": signal._array_shape if signal.dim == m else None}
    shapes |= {f"the level of {term}": term._shape for term in noise._terms if term._shape}
    if isinstance(b, ConvexSet | MeasuredBackground):
        shapes["background"] = b._array_shape if isinstance(b, ConvexSet) else b._shape
    elif b is not None:
        shapes["background"] = np.shape(arrays.complex_parts(b, "background")[0])
    return shapes


def _fitting(M: LinearMap, name: str, signal: ConvexSet) -> LinearMap:
    """M, if it has a column for each coordinate of the set."""
    if M.shape[1] != signal.dim:
        raise InputError(
            f"{name} has shape {M.shape}, but the signal set {signal} has dimension {signal.dim}, "
            f"so it needs shape (rows, {signal.dim})"
            + arrays.transpose_hint(M.shape, 0, signal.dim)
        )
    return M


def _check_magnitudes(A: LinearMap, B: LinearMap, signal: ConvexSet) -> None:
    fields = [field for node in walk(signal) for field in node.fields.items()]
    for name, value in [("A", A), ("B", B), *fields]:
        value = value.data if sp.issparse(value) else value
        if isinstance(value, float | np.ndarray) and name != "p":
            largest = np.max(np.abs(value), where=np.isfinite(value), initial=0)
            if largest > MAX_ENTRY:
                raise LimitError(
                    f"{name} reaches {largest:g}, past {MAX_ENTRY:g}: change the units"
                )


def checked_problem(value: object, *, designable: bool = True, bounded: bool = True) -> Problem:
    """`value`, if it is a problem and, unless told otherwise, one that has a worst case and
    bounded sets. Counts need those in any case, since their variance grows with the signal."""
    if not isinstance(value, Problem):
        raise InputTypeError(f"expected a Problem, not {type(value).__name__}")
    if designable:
        if reason := value.noise._why_only_for_fit:
            raise InputError(reason)
        if value._is_for_fit:
            raise InputError(
                f"{value.background} is for fit only: a risk bound needs a background that is "
                "known or lies in a set"
            )
        if not (bounded or value.noise._has_counts):
            return value
        remedy = "use fit, which needs no bound, or intersect it with a ball"
        with blas_threads(value.signal.dim):
            for role, X in ("the signal set", value.signal), ("the background", value.background):
                if isinstance(X, ConvexSet):
                    queries(X).require_compact(role, remedy)
    return value
