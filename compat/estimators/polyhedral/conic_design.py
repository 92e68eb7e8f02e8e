"""The conic design (section 4.4): compile, solve for Θ = H Diag(λ) Hᵀ, extract H, prove."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import dct

from compat import arrays
from compat.arrays import Array
from compat.conic import Affine, Program
from compat.conic.terms import square_root
from compat.errors import SolverError
from compat.estimators.channels import white_basis
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral.columns import ROUNDED_UP, Contrast, Directions, Task
from compat.limits import CHEAPER_DESIGN, require_memory
from compat.model import Problem
from compat.proof import provable
from compat.proof.relaxation import Relaxation, Solved
from compat.sets import as_node, queries
from compat.sets.calculus.forms import congruent, weighted
from compat.solvers.deadlines import deadline

#: Past this many channels, H has no columns outside the range of A, where they tell nothing.
FULL_CONTRAST = 512


def _solve(task: Task, relaxation: Relaxation, earlier: Solved | None = None) -> Solved:
    """Half of the risk: the bound on ‖Bz‖ over X_s, given what the contrast says of z. If the
    relaxation is centred, the whole of the central estimate's."""
    options = replace(task.options, shown=lambda value: value if relaxation.centred else 2 * value)
    return relaxation.solve(options, earlier)


def _proved(solved: Solved, directions: Directions, t: Array, weights: Array) -> Contrast:
    """The contrast U/t, where `solved` was solved with Θ = U Diag(weights) Uᵀ."""
    roots = np.sqrt(np.maximum(weights, 0)) * t
    certificate = directions.proved(t, {"conic": solved.proof() | {"roots": roots}})
    expected = 2 * solved.value_with(float(roots @ roots))
    return Contrast(certificate, expected, solved.solution, solved.left_out)


def reallocated(directions: Directions, weights: Array, delta: Array) -> Array:
    """The shares of ε that minimise μ = Σ weights·t²."""
    weights = np.maximum(weights, 0)
    return directions.allocate(lambda t: (float(weights @ t**2), weights * t**2), delta)


def spectral(
    task: Task, seen: Array, *, centred: bool = False, earlier: Solved | None = None
) -> tuple[Solved, Array]:
    """Solve with the term seenᵀ Θ seen at the cost tr Θ, and return Θ too."""
    relaxation = task.relaxation(centred=centred)
    Theta = relaxation.program.matrix(len(seen))
    relaxation.add(congruent(seen[None], Theta), Affine.scalars(Theta.diagonal()).sum())
    solved = _solve(task, relaxation, earlier)
    return solved, solved.point.values[Theta]


def columnwise(
    task: Task, seen: Array, diagonal: bool, *, centred: bool = False, earlier: Solved | None = None
) -> tuple[Solved, Array]:
    """Solve with the term Σ λ_j (seen_jᵀz)² at the cost Σ λ_j, and return λ too."""
    relaxation = task.relaxation(centred=centred, diagonal=diagonal)
    lam = relaxation.program.weights(len(seen))
    relaxation.add(weighted(seen, lam), Affine.scalars(lam).sum())
    solved = _solve(task, relaxation, earlier)
    return solved, solved.point.values[lam]


def fixed(
    task: Task, directions: Directions, delta: Array, solved: Solved | None = None
) -> Iterator[Contrast]:
    """The conic bound of given directions, which may come from a `solved` program. To tighten,
    alternate between λ and the shares of ε."""
    seen = directions.U.T @ task.problem.A
    diagonal = is_diagonal(task.problem) and bool((np.count_nonzero(seen, axis=1) <= 1).all())
    for _ in range(2):
        t = directions.thresholds(delta, task.tighten)
        solved, lam = columnwise(task, seen / t[:, None], diagonal, earlier=solved)
        delta = reallocated(directions, lam / t**2, delta) if task.tighten else delta
        final = directions.thresholds(delta, task.tighten)
        yield _proved(solved, directions, final, lam / t**2)
        if np.allclose(final, t, rtol=1e-3, atol=0):
            return


def without_jumps(task: Task) -> Iterator[Contrast]:
    """Here the columns of H are the eigenvectors of Θ, in a basis where the noise is white.

    With its own share of ε for each, the cost Σ λ_j t_j² is concave in Θ. Tightening solves the
    paper's program, and then the same at the typical threshold.
    """
    problem, (m, n) = task.problem, task.problem.A.shape
    basis = white_basis(problem, complete=m <= FULL_CONTRAST).H
    informative, blind = basis[:, :n], basis[:, n:]
    threshold = ROUNDED_UP * problem.noise._deviations(problem.epsilon / m, False)
    solved = None
    for _ in range(2 if task.tighten else 1):
        solved, Theta = spectral(task, informative.T @ problem.A / threshold, earlier=solved)
        weights, U = np.linalg.eigh(Theta / threshold**2)
        weights = np.pad(weights[::-1], (0, blind.shape[1]))
        directions = Directions(problem, np.c_[informative @ U[:, ::-1], blind])
        delta = np.full(directions.count, problem.epsilon / m)
        if task.tighten:
            delta = reallocated(directions, weights, directions.even)
        t = directions.thresholds(delta, task.tighten)
        yield _proved(solved, directions, t, weights)
        threshold = np.sqrt(np.average(t**2, weights=np.maximum(weights, 0) + 1e-300))


def noise_cost(task: Task, program: Program, a: float, b: float) -> tuple[Affine, Affine, Array]:
    """μ = the largest zᵀ diag Θ over Z = a·(the variances of the channels) + (b·jumps)²·Δ.

    Return μ, the variable that stands for top·diag Θ, and `top`: the largest z in each channel.
    """
    problem, X = task.problem, provable(task.problem.signal).set
    noise, counted = problem.noise, problem._counted
    steady, spikes = (
        np.resize(part, len(counted))
        for part in (a * noise._additive.sigma**2, (b * noise._jumps) ** 2)
    )
    top = a * np.maximum(task.largest_means(), 0) / noise._exposure + steady + spikes
    t = program.variable(len(top), 1.0)
    mu = (t * (steady / top)).sum() + program.above(t * (spikes / top))
    if noise._has_counts:
        epigraph = queries(X).epigraph if (counted < 0).any() else as_node(X)._support_epigraph
        mu += epigraph(program, (a / noise._exposure * counted.T / top) @ t)
    return mu, t, top


def _solve_with_jumps(task: Task, a: float, b: float) -> tuple[Solved, Array, Array]:
    """Solve with the `noise_cost`. Return D Θ D too, and the diagonal of D, the root of `top`."""
    A = task.problem.A
    require_memory(400.0 * len(A) ** 2, "the conic design for so many channels", CHEAPER_DESIGN)
    program = (relaxation := task.relaxation()).program
    Theta = program.matrix(len(A))
    mu, t, top = noise_cost(task, program, a, b)
    program.zero(t - Affine.scalars(Theta.diagonal()))
    relaxation.add(congruent((A / np.sqrt(top)[:, None])[None], Theta), mu)
    solved = _solve(task, relaxation)
    return solved, solved.point.values[Theta], np.sqrt(top)


def paper_weights(problem: Problem) -> tuple[float, float]:
    """The a and b of the paper's cone for noise with jumps, with its factor ϰ."""
    m = len(problem.A)
    kappa = 6 * np.log(2 * np.sqrt(3) * m**2)
    a, b = problem.noise._bernstein(problem.epsilon / m, False)
    return kappa * a, np.sqrt(kappa) * b


def random_contrast(problem: Problem, Q: Array, seed: object) -> tuple[Directions, float]:
    """H = √(m/μ)·Q Diag(χ) V, with Θ = QQᵀ, V a cosine transform and χ random signs; and μ.

    All its columns pass with probability at least 1/2, so it is redrawn until they do.
    """
    (a, b), m, rng = paper_weights(problem), len(Q), arrays.generator(seed)
    noise, diagonal = problem.noise, (Q**2).sum(axis=1)
    variance = np.sum(noise._additive.loadings(Q) ** 2)
    variance += problem.signal.support(diagonal @ problem._counted) / noise._exposure
    mu = a * variance + (diagonal * (b * noise._jumps) ** 2).max()
    for _ in range(64):
        H = np.sqrt(m / mu) * dct(Q * rng.choice([-1, 1], m), norm="ortho")
        directions = Directions(problem, H)
        if (directions.thresholds(directions.even, False) <= 1).all():
            return directions, mu
    raise SolverError("64 random contrasts in a row had a column that was too long")


def with_jumps(task: Task) -> Iterator[Contrast]:
    return _tight_with_jumps(task) if task.tighten else iter([_paper_with_jumps(task)])


def _paper_with_jumps(task: Task) -> Contrast:
    solved, Theta, unit = _solve_with_jumps(task, *paper_weights(task.problem))
    directions, mu = random_contrast(task.problem, square_root(Theta).T / unit[:, None], task.seed)
    return _proved(solved, directions, np.ones(m := len(Theta)), np.full(m, mu / m))


def _tight_with_jumps(task: Task) -> Iterator[Contrast]:
    """Solve with ϰ = 1, take the eigenvectors of Θ, and bound that H."""
    a, b = task.problem.noise._bernstein(task.problem.epsilon / len(task.problem.A), True)
    solved, Theta, unit = _solve_with_jumps(task, a, b)
    weights, U = np.linalg.eigh(Theta)
    directions = Directions(task.problem, U[:, ::-1] / unit[:, None])
    delta = reallocated(directions, weights[::-1], directions.even)
    if deadline().is_up:  # Θ itself serves, at the cost that the thresholds set
        yield _proved(solved, directions, directions.thresholds(delta, True), weights[::-1])
    else:
        yield from fixed(task, directions, delta, solved)
