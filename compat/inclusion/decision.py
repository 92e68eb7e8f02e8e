"""The order in which `is_subset` tries its methods."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any, TypeVar

import numpy as np

from compat.errors import CertificateError, InputError, LimitError, SolverError
from compat.inclusion import bounds, points
from compat.inclusion.sandwich import sandwich
from compat.limits import strict_floats
from compat.sets import Box, ConvexSet, Ellitope, Hull, Intersection, as_node, queries
from compat.sets.base import checked, rewriting
from compat.sets.roundings import from_inside, replaced, rounded

T = TypeVar("T")


def is_subset(X: ConvexSet, Y: ConvexSet) -> bool | None:
    """Whether every point of X lies in Y: True, False, or None for undecided.

    True comes from rules in exact arithmetic, from proved bounds on support functions and norms,
    or from a polytope that fits between the sets with a margin. False comes from the exact
    rules, or from a point of X that is clearly outside Y. Sets that touch, or nearly do, give None
    unless the exact rules settle them. Compare the result with ``is``, since None is falsy too.

    The answer is for the forms of ellipsoids as they were written, and not for their rounded
    factors. A set from a saved file has only its factors.

    Parameters
    ----------
    X, Y : ConvexSet
        Sets of one dimension. They may be empty, flat or unbounded. If they have symbols, True and
        False each hold for all admissible values.

    Returns
    -------
    bool or None

    Examples
    --------
    >>> from compat import Box, LpBall
    >>> disc, square = LpBall(2), Box([-1, -1], 1)
    >>> is_subset(disc, square), is_subset(square, disc)
    (True, False)
    >>> print(is_subset(disc.image([[0.6, 0.8], [-0.8, 0.6]]), LpBall(2, 2, 1 + 1e-12)))
    None
    """
    X, Y = checked(X, "the first argument"), checked(Y, "the second argument")
    if X.dim != Y.dim:
        raise InputError(
            f"is_subset needs sets of one dimension, but {X} has {X.dim} and {Y} has {Y.dim}"
        )
    if not rounded(X) and not rounded(Y):
        return _decided(X, Y)
    from compat.inclusion.rules import Inclusions

    unknown = replaced(X, _unknown), replaced(Y, _unknown)
    if Inclusions(*unknown).inside(*unknown):
        return True
    verdict = _decided(X, Y)  # for the factors, which must then be confirmed for the forms
    confirm = _is_inside if verdict else _is_outside
    return verdict if verdict is not None and _tried(confirm, X, Y) else None


def _unknown(E: Ellitope) -> ConvexSet:
    """A stand-in that equals only those of the same forms. No exact rule looks into an ellitope
    that has levels."""
    forms = sha256(b"".join((form.Q.toarray() + 0).tobytes() for form in E.roundings)).hexdigest()
    levels = Box(np.zeros(len(E.sizes)), 1) if E.levels is None else E.levels
    return Ellitope.from_factors(E._runs(E.factor), levels.named(forms))


def _from_outside(X: ConvexSet, context: ConvexSet) -> Any:
    """A set that holds the one that the user wrote, as far as the `context` reaches. The factor of
    a singular form serves only where that is not far, and elsewhere the whole space stands in."""
    if not any(E.doubts for E in rounded(X)):
        return X
    if not context.free_symbols and queries(context).recession is None:
        doubted = {E for _, E in queries(context).point_program.model.doubts}
    else:
        doubted = {E for E in rounded(X) if E.doubts}
    return replaced(X, lambda E: Box(-np.inf, np.inf, E.dim) if E in doubted else E)


def _is_inside(X: ConvexSet, Y: ConvexSet) -> bool:
    larger, smaller = _from_outside(X, X), from_inside(Y)
    return (larger is X and smaller is Y) or _decided(larger, smaller) is True


def _is_outside(X: ConvexSet, Y: ConvexSet) -> bool:
    near = X if X.free_symbols or Y.free_symbols else next(points.truncations(X, Y))
    with rewriting():
        return _decided(from_inside(near), _from_outside(Y, near & Y)) is False


def _decided(X: ConvexSet, Y: ConvexSet) -> bool | None:
    """The verdict for the sets as they are stored."""
    if X == Y:
        return True
    from compat.inclusion.rules import Inclusions

    if (rules := Inclusions(X, Y)).inside(X, Y):
        return True
    if X.free_symbols or Y.free_symbols:
        return False if rules.outside(X, Y) else None
    if _tried(points.is_clearly_empty, X):
        return True
    if _tried(points.has_witness, X, Y):
        return False
    if isinstance(outer := as_node(Y), Intersection):
        return _all([(X, Z) for Z in outer.operands])
    if isinstance(inner := as_node(X), Hull):
        return _all([(Z, Y) for Z in inner.operands])
    verdict = _tried(bounds.proves, X, Y) or _tried(sandwich, X, Y)
    return False if verdict is None and rules.outside(X, Y) else verdict


def _all(pairs: list[tuple[ConvexSet, ConvexSet]]) -> bool | None:
    verdict: bool | None = True
    for pair in pairs:
        if (inside := _decided(*pair)) is False:
            return False
        verdict = verdict and inside
    return verdict


def _tried(method: Callable[..., T], *sets: Any) -> T | None:
    """The answer of a method, or None if a solver or the checker gives up, or floats do."""
    try:
        with strict_floats():
            return method(*sets)
    except (CertificateError, LimitError, SolverError, ArithmeticError, np.linalg.LinAlgError):
        return None
