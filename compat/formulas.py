"""Closed forms, as SymPy expressions: Opt on ℓp balls, and the diagonal case.

Every argument may be a number or an expression, and is by default the symbol of its name.

The *diagonal case* observes a_ℓ·x_ℓ in sub-Gaussian noise and estimates b_ℓ·x_ℓ, for ℓ = 1, …, n,
over the signals with ‖(d_ℓ·x_ℓ)‖_ρ ≤ 1, under an ℓr loss. There a, b and d are positive: lists of
numbers, or expressions in the index `ell`.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike

from compat import arrays
from compat.errors import InputError
from compat.sets.symbols import scalar

__all__ = [
    "diagonal_bound",
    "diagonal_cap",
    "diagonal_cutoff",
    "ell",
    "lp_ball_opt",
    "rate_exponent",
    "threshold",
]

Scalar: TypeAlias = float | sympy.Expr
Weights: TypeAlias = ArrayLike | sympy.Expr

#: The index ℓ of the diagonal case.
ell = sympy.Symbol("ell", integer=True, positive=True)

_N, _CUTOFF = sympy.symbols("n k", integer=True, positive=True)
_SIGMA, _EPSILON, _THETA, _RHO, _R = sympy.symbols("sigma epsilon theta rho r", positive=True)
_ALPHA, _BETA, _DELTA = sympy.symbols("alpha beta delta", nonnegative=True)
_A, _B, _D = (sympy.IndexedBase(name, positive=True)[ell] for name in "abd")


def threshold(n: Scalar = _N, sigma: Scalar = _SIGMA, epsilon: Scalar = _EPSILON) -> sympy.Expr:
    """ϑ = σ√(2 ln(2n/ε)), which n sub-Gaussian noises all stay below with probability 1 − ε.

    Parameters
    ----------
    n : int or sympy.Expr, optional
        The number of noise variables.
    sigma : float or sympy.Expr, optional
        Their noise level.
    epsilon : float or sympy.Expr, optional
        The probability that any of them exceeds ϑ in absolute value.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> round(float(threshold(100, 0.1, 0.05)), 4)
    0.4073
    """
    n, sigma = _within(n, "n", "[1, ∞)"), _within(sigma, "sigma", "(0, ∞)")
    return sigma * sympy.sqrt(2 * sympy.log(2 * n / _within(epsilon, "epsilon", "(0, 1)")))


def lp_ball_opt(
    n: Scalar = _N,
    sigma: Scalar = _SIGMA,
    epsilon: Scalar = _EPSILON,
    *,
    p: Scalar = 2,
    radius: Scalar = 1,
) -> sympy.Expr:
    """The value Opt of the paper's conic design for ω = x + ξ on an ℓp ball, under the ℓ2 loss.

    It is 2·min(ϑ√n, radius) for every p ≤ 2, so that design gains nothing from sparsity. For p > 2
    the radius is multiplied by n^(1/2 − 1/p). The noise is `SubGaussian(sigma)`.

    Parameters
    ----------
    n, sigma, epsilon : float or sympy.Expr, optional
        The arguments of the `threshold` ϑ.
    p, radius : float or sympy.Expr, optional
        The signal set is `LpBall(n, p, radius)`.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> lp_ball_opt(p=1)
    2*Min(1, sqrt(2)*sqrt(n)*sigma*sqrt(log(2*n/epsilon)))
    """
    n, p = _within(n, "n", "[1, ∞)"), _within(p, "p", "[1, ∞]")
    reach = _within(radius, "radius", "[0, ∞)") * n ** sympy.Max(0, sympy.S.Half - 1 / p)
    return 2 * sympy.Min(threshold(n, sigma, epsilon) * sympy.sqrt(n), reach)


def diagonal_cap(
    a: Scalar = _A, b: Scalar = _B, d: Scalar = _D, theta: Scalar = _THETA
) -> sympy.Expr:
    """ς = b·min(ϑ/a, 1/d): half the error bound for one coordinate of the diagonal case.

    Parameters
    ----------
    a, b, d : float or sympy.Expr, optional
        The weights of that coordinate in the observation, in the target and in the signal set.
    theta : float or sympy.Expr, optional
        The `threshold` ϑ.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> diagonal_cap(a=1 / ell, b=1, d=ell)
    Min(1/ell, ell*theta)
    """
    named = {"a": a, "b": b, "d": d, "theta": theta}
    a, b, d, theta = (_within(value, name, "(0, ∞)") for name, value in named.items())
    return b * sympy.Min(theta / a, 1 / d)


def diagonal_cutoff(a: Weights, d: Weights, theta: Scalar, rho: Scalar, n: int) -> int:
    """The least k with Σ_{ℓ ≤ k} (ϑ·d_ℓ/a_ℓ)^ρ > 1, or n if there is none.

    Parameters
    ----------
    a, d : array_like or sympy.Expr
        The weights in the observation and in the signal set. Their only symbol may be `ell`.
    theta : float
        The `threshold` ϑ.
    rho : float
        The exponent ρ of the signal set.
    n : int
        The number of unknowns.

    Returns
    -------
    int

    Examples
    --------
    >>> diagonal_cutoff(a=1, d=ell, theta=0.01, rho=1, n=100)
    14
    """
    n = arrays.count(n, "n")
    rho = float(_within(arrays.number(rho, "rho"), "rho", "[1, ∞)"))
    ratios = _entries(d, "d", n) / _entries(a, "a", n)
    _require_monotone(1 / ratios, "a/d")
    theta = float(_within(arrays.number(theta, "theta"), "theta", "(0, ∞)"))
    return min(n, 1 + int(np.count_nonzero(np.cumsum(np.minimum(theta * ratios, 2) ** rho) <= 1)))


def diagonal_bound(
    a: Weights = _A,
    b: Weights = _B,
    theta: Scalar = _THETA,
    r: Scalar = _R,
    cutoff: Scalar = _CUTOFF,
) -> sympy.Expr:
    """2·[Σ_{ℓ ≤ cutoff} (ϑ·b_ℓ/a_ℓ)^r]^(1/r): a risk bound of the diagonal case.

    It holds for the contrast I/ϑ if ρ ≤ r < ∞ and neither a_ℓ/d_ℓ nor b_ℓ/a_ℓ increases with ℓ.

    Parameters
    ----------
    a, b : array_like or sympy.Expr, optional
        The weights in the observation and in the target.
    theta : float or sympy.Expr, optional
        The `threshold` ϑ.
    r : float or sympy.Expr, optional
        The exponent of the loss.
    cutoff : int or sympy.Expr, optional
        The `diagonal_cutoff`.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> diagonal_bound(a=1, b=1, r=2)
    2*sqrt(k)*theta
    """
    theta, r = _within(theta, "theta", "(0, ∞)"), _within(r, "r", "[1, ∞)")
    if arrays.is_symbolic(cutoff) or any(_symbols(weights) - {ell} for weights in (a, b)):
        term = (_within(b, "b", "(0, ∞)") / _within(a, "a", "(0, ∞)")) ** r
        total = sympy.Sum(term, (ell, 1, cutoff)) if term.has(ell) else term * cutoff
        return 2 * theta * total ** (1 / r)
    cutoff = arrays.count(cutoff, "cutoff")
    ratios = _entries(b, "b", cutoff) / _entries(a, "a", cutoff)
    _require_monotone(ratios, "b/a")
    return 2 * theta * sympy.Add(*(sympy.Float(ratio) ** r for ratio in ratios)) ** (1 / r)


def rate_exponent(
    alpha: Scalar = _ALPHA,
    beta: Scalar = _BETA,
    delta: Scalar = _DELTA,
    rho: Scalar = _RHO,
    r: Scalar = _R,
) -> sympy.Expr:
    """The power of ϑ in the risk of the diagonal case with a = ℓ^−α, b = ℓ^−β and d = ℓ^δ.

    It holds for large n if 0 ≤ α ≤ β, δ ≥ 0, (β − α)r < 1 and ρ ≤ r < ∞, and no estimate has a
    better power.

    Parameters
    ----------
    alpha, beta, delta : float or sympy.Expr, optional
        The powers α, β and δ.
    rho, r : float or sympy.Expr, optional
        The exponents of the signal set and of the loss.

    Returns
    -------
    sympy.Expr

    Examples
    --------
    >>> rate_exponent(alpha=0, beta=0, rho=2, r=2).simplify()
    2*delta/(2*delta + 1)
    """
    named = {"alpha": alpha, "beta": beta, "delta": delta}
    alpha, beta, delta = (_within(value, name, "[0, ∞)") for name, value in named.items())
    rho, r = _within(rho, "rho", "[1, ∞)"), _within(r, "r", "[1, ∞)")
    _within(r - rho, "r − rho", "[0, ∞)")
    _within((beta - alpha) * r, "(beta − alpha)·r", "[0, 1)")
    return (beta + delta + 1 / rho - 1 / r) / (alpha + delta + 1 / rho)


def _within(value: Any, name: str, interval: str) -> Any:
    """`value` as a SymPy scalar, unless it is a number outside an interval such as "[0, 1)"."""
    if arrays.is_symbolic(value):
        return scalar(value, name)
    x = arrays.number(value, name, infinite=True)
    low, high = map(float, interval[1:-1].replace("∞", "inf").split(","))
    if not (low < x < high or (x, interval[0]) == (low, "[") or (x, interval[-1]) == (high, "]")):
        raise InputError(f"{name} must lie in {interval}, but is {x:g}")
    if isinstance(value, sympy.Expr):
        return value
    return sympy.sympify(int(x) if x.is_integer() else x)


def _symbols(value: Any) -> set[Any]:
    return set(value.free_symbols) if arrays.is_symbolic(value) else set()


def _entries(value: Any, name: str, size: int) -> arrays.Array:
    """The first entries of a positive sequence: a list, one number, or an expression in `ell`."""
    if _symbols(value) == {ell}:
        value = sympy.lambdify(ell, value, "numpy")(np.arange(1.0, size + 1))
    entries = arrays.vector(value, name)
    if 1 < len(entries) < size or (entries <= 0).any():
        raise InputError(f"{name} must have {size} positive entries")
    return np.resize(entries, size)


def _require_monotone(ratios: arrays.Array, name: str) -> None:
    if (rises := np.diff(ratios) > 1e-12 * ratios[1:]).any():
        k = rises.argmax()
        raise InputError(f"{name} must not increase, but does from ℓ = {k + 1} to {k + 2}")
