"""The channels that a fit can use: those that are not missing, and as far as floating point
resolves their noise."""

from copy import copy
from typing import Any

import numpy as np

from compat import arrays, labels, linear_maps
from compat.arrays import Array
from compat.errors import InputError
from compat.model.extension import ROUNDING, MeasuredBackground
from compat.model.problem import Problem, as_given
from compat.sets import ConvexSet


def usable(problem: Problem, omega: Any) -> tuple[Problem, Array, tuple[int, ...]]:
    """The problem without the channels that are masked or missing in ω, the checked observation of
    the others, and the numbers of the missing ones.

    For `Discrete`, those become one last channel, with the frequency that the others leave.
    """
    omega, gaps = labels.with_gaps(labels.aligned_vectors(omega, "omega", problem.labels.channels))
    if not gaps.any() or gaps.size != problem.A.shape[0]:
        return problem, problem._observation(omega), ()
    kept, missing = np.flatnonzero(~gaps.ravel()), np.flatnonzero(gaps.ravel())
    if not kept.size:
        raise InputError("omega has no usable channel: every entry is masked or missing")
    omega, A = np.ravel(problem._flattened(omega, "omega"))[kept], problem.A[kept]
    names = [(problem.labels.channels or range(problem.A.shape[0]))[k] for k in kept]
    real = np.r_[kept, kept + problem.A.shape[0]] if linear_maps.count_nonzero(A.imag) else kept
    if problem._is_complex and len(real) == len(kept):  # no imaginary part is left to see a signal
        omega, A = np.real(omega), A.real
    errors = problem.response_error
    E = None if errors is None else errors[kept]
    for row in problem.noise._fixed_sums(gaps.size):
        A = linear_maps.vstack([A, row[None, missing] @ problem.A[missing]])
        omega = np.r_[omega, max(1 - row[kept] @ arrays.vector(omega, "omega"), 0)]
        names.append("(missing)")
        if errors is not None:
            E = linear_maps.vstack([errors[kept], row[None, missing] @ errors[missing]])
    b = problem.background
    if isinstance(b, ConvexSet):
        b = b.image(linear_maps.picking(real, b.dim))
    elif b is not None:
        b = b._picked(kept) if isinstance(b, MeasuredBackground) else as_given(b[real], A)
    noise = problem.noise._picked(kept, real)
    fewer = problem._changed(A=A, noise=noise, background=b, response_error=E)
    if E is not None and not problem._is_response_nonnegative:
        vars(fewer)["_is_response_signed"] = True
    fewer._labelled(problem.labels._replace(channels=tuple(names)))
    return fewer, fewer._observation(omega), tuple(missing.tolist())


def with_rounding(problem: Problem, omega: Array) -> Problem:
    """The problem, but noise with no random term allows for the rounding of these data. On an
    unbounded set, nothing else tells their size."""
    if problem.noise._is_random:
        return problem
    level, rounding = problem._extended.noise._additive.sigma, ROUNDING * np.abs(omega).max()
    if (level >= rounding).all():
        return problem
    twin = copy(problem)
    vars(twin)["_resolution"] = np.maximum(level, rounding)
    return twin
