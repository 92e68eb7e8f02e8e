"""Power cones φ ≥ |s₂|, with φ = s₀^α s₁^(1−α), scaled as by Dahl and Andersen.

The barrier is F = −log(φ − s₂) − log(φ + s₂) − (1 − α) log s₀ − α log s₁. The cone is not
symmetric, so there is no Nesterov–Todd point. Instead WᵀW is the BFGS update of μF″(s) that maps
s to z, and the shadow s̃ = −F*′(z) to z̃ = −F′(s).

Arrays have one cone in each row. `shares` holds (α, 1 − α).
"""

import numpy as np

from compat.arrays import Array
from compat.solvers.structured.vector_cones import RowCones, dot, require

#: The steps that the search for the boundary tries, longest first.
STEPS = np.r_[1.25, 1.05, 1.02, 1 - 0.0025 * 1.4 ** np.arange(16), 0.5 * 0.75 ** np.arange(40)]


def mean(s: Array, shares: Array) -> Array:
    """φ, as a column."""
    return np.asarray(np.exp(dot(shares, np.log(s[:, :2]))))


def _inside(s: Array, shares: Array) -> bool:
    return bool(s[:, :2].min() > 0 and (mean(s, shares) > np.abs(s[:, 2:])).all())


def _as_primal(z: Array, shares: Array) -> Array:
    """The linear map that takes the dual cone onto the cone."""
    return np.hstack([z[:, :2] / shares, z[:, 2:]])


def central(s: Array, shares: Array) -> Array:
    """z̃ = −F′(s)."""
    phi, last = mean(s, shares), s[:, 2:]
    ratio = 2 / ((phi - last) * (phi + last))
    return np.hstack([(shares * (ratio * phi**2) + 1 - shares) / s[:, :2], -ratio * last])


def _shadow(z: Array, shares: Array) -> Array:
    """s̃, the point at which −F′ is z.

    With k = (φ² − s̃₂²)/(2s̃₂²), it solves Π(1 + k(1 + α_i)/α_i)^(2α_i)/(1 + 2k) = ratio², where
    the ratio is that of the two sides in the dual cone's inequality. That is nearly linear in k.
    """
    dual = mean(_as_primal(z, shares), shares)
    goal = 2 * np.log(dual / np.maximum(np.abs(z[:, 2:]), 1e-30 * dual))
    k, slopes = np.expm1(goal) / 4, 1 + 1 / shares
    for _ in range(12):
        excess = 2 * dot(shares, np.log1p(slopes * k)) - np.log1p(2 * k) - goal
        change = np.expm1(-excess) / (2 * dot(1 + shares, 1 / (1 + slopes * k)) - 2 / (1 + 2 * k))
        k = k + change
        if np.abs(change / k).max() < 1e-7:
            break
    head = (shares / k + 1 + shares) / z[:, :2]
    return np.hstack([head, -z[:, 2:] * mean(head, shares) ** 2 / (2 + 1 / k)])


def _triangle(columns: Array) -> Array:
    """The factor R of a QR factorisation, for each matrix `columns[:, :, cone].T`."""
    R = np.zeros((3, 3, columns.shape[2]))
    for k in range(3):
        products = np.einsum("jrc,rc->jc", columns[k:], columns[k])
        R[k, k:] = products / np.sqrt(products[0])
        columns[k + 1 :] -= (products[1:] / products[0])[:, None] * columns[k]
    return R.transpose(2, 0, 1)


def _invert(R: Array) -> Array:
    """The inverses of upper triangular matrices of order 3."""
    inverse = np.zeros_like(R)
    for k in (2, 1, 0):
        inverse[:, k, k] = 1
        inverse[:, k] -= np.einsum("cj,cjl->cl", R[:, k, k + 1 :], inverse[:, k + 1 :])
        inverse[:, k] /= R[:, k, k, None]
    return inverse


def _times(M: Array, v: Array) -> Array:
    return np.asarray(np.einsum("cij,cj->ci", M, v))


def _hessian_root(s: Array, shares: Array) -> Array:
    """R with RᵀR = F″(s), from the five squares that F″ is a sum of."""
    phi, last = mean(s, shares)[:, 0], s[:, 2]
    gaps, (alpha, beta) = np.array([phi - last, phi + last]), shares.T
    curvature = np.sqrt(alpha * beta * phi * (1 / gaps).sum(axis=0))
    columns = np.zeros((3, 5, len(s)))
    columns[:2, :2] = shares.T[:, None] * (phi / gaps)
    columns[2, :2] = -1 / gaps[0], 1 / gaps[1]
    columns[:2, 2] = curvature, -curvature
    columns[0, 3], columns[1, 4] = np.sqrt(beta), np.sqrt(alpha)
    columns[:2] /= s.T[:2, None]
    return _triangle(columns)


def _third_derivative(s: Array, shares: Array, a: Array, b: Array) -> Array:
    """F‴(s)[a, b], by the chain rule on each logarithm."""
    phi, head = mean(s, shares), s[:, :2]
    u, v = a[:, :2] / head, b[:, :2] / head
    mean_u, mean_v = dot(shares, u), dot(shares, v)
    du, dv = u - mean_u, v - mean_v
    # The derivatives of φ along a and b, and the gradients of those, in units of s.
    both = -phi * dot(shares, du * dv)
    gradient, along_a, along_b = phi * shares, -phi * shares * du, -phi * shares * dv
    along_both = shares * both + gradient * (du * v + dv * u)
    third = np.zeros_like(s)
    third[:, :2] = -2 * (1 - shares) * u * v
    for sign in (-1, 1):
        gap = phi + sign * s[:, 2:]
        p, q = (phi * mean_u + sign * a[:, 2:]) / gap, (phi * mean_v + sign * b[:, 2:]) / gap
        normal = (both / gap - 2 * p * q) / gap
        third[:, :2] += normal * gradient + (p * along_b + q * along_a - along_both) / gap
        third[:, 2:] += sign * normal
    third[:, :2] /= head
    return third


def _limit(s: Array, ds: Array, shares: Array) -> float:
    """The longest of `STEPS` that stays inside, by bisection."""
    outside, inside = -1, len(STEPS)
    while inside - outside > 1:
        middle = (inside + outside) // 2
        if _inside(s + STEPS[middle] * ds, shares):
            inside = middle
        else:
            outside = middle
    return float(STEPS[inside]) if inside < len(STEPS) else 0.0


class Power(RowCones):
    """Power cones of one exponent."""

    def __init__(self, s: Array, z: Array, shares: Array) -> None:
        require(_inside(s, shares) and _inside(_as_primal(z, shares), shares))
        self.s, self.z, self.shares = s, z, shares
        R = _hessian_root(s, shares)
        self.whitening = _invert(R)
        # In the coordinates where F″ = I, z̃ is s and nothing is ill conditioned.
        shadow = _times(R, _shadow(z, shares))
        s, z = _times(R, s), _times(self.whitening.mT, z)
        mu = dot(s, z) / 3
        ds, dz = s - mu * shadow, z - mu * s
        ds, dz = ds - dot(ds, z) / (3 * mu) * s, dz - dot(dz, s) / 3 * s
        # On the central path the two secants coincide, and any direction across s will do.
        centred = dot(ds, dz) < 1e-8 * mu
        across = np.eye(3)[np.abs(s).argmin(axis=1)]
        across -= dot(across, s) / 3 * s
        ds, dz = np.where(centred, across, ds), np.where(centred, mu * across, dz)
        normal = s[:, [1, 2, 0]] * ds[:, [2, 0, 1]] - s[:, [2, 0, 1]] * ds[:, [1, 2, 0]]
        rows = (
            z / np.sqrt(3 * mu),
            dz / np.sqrt(dot(ds, dz)),
            normal * np.sqrt(mu / dot(normal, normal)),
        )
        update = _triangle(np.array(rows).transpose(2, 0, 1).copy())
        self.W, self.inverse = update @ R, self.whitening @ _invert(update)
        self.point = _times(update, s)

    def scale(self, v: Array) -> Array:
        return _times(self.W, v)

    def unscale(self, v: Array) -> Array:
        return _times(self.W.mT, v)

    def hessian(self) -> tuple[None, Array]:
        return None, self.W

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        z, dz = _as_primal(self.z, self.shares), _as_primal(self.unscale(dz), self.shares)
        return _limit(self.s, _times(self.inverse, ds), self.shares), _limit(z, dz, self.shares)

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        # The corrector ½F‴[ds, F″⁻¹dz] is what −ds·dz/s is for the orthant.
        dual = _times(self.whitening, _times(self.whitening.mT, self.unscale(dz)))
        third = _third_derivative(self.s, self.shares, _times(self.inverse, ds), dual)
        return _times(self.inverse.mT, mu * central(self.s, self.shares) + third / 2) - self.point
