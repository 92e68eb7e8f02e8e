"""An estimate in a few lines of text."""

import numpy as np

from compat import labels
from compat.arrays import Array
from compat.estimators.estimate import Estimate
from compat.estimators.lower import lower_bound
from compat.estimators.polyhedral.columns import Directions
from compat.linear_maps import dense
from compat.model import Norm, Problem
from compat.proof import Certificate, provable
from compat.sets import as_node
from compat.sets.maps import unshifted
from compat.text import counted, downwards, escaped, upwards

#: The most rows of B that get a line each.
MAX_ROWS = 20


def summary(estimate: Estimate, with_pair: bool, with_lower: bool) -> str:
    """The rows of `facts`, aligned."""
    return "\n".join(f"{label:<13}{text}" for label, text in facts(estimate, with_pair, with_lower))


def facts(
    estimate: Estimate, with_pair: bool = False, with_lower: bool = False
) -> list[tuple[str, str]]:
    """A label and a line of text for each thing worth knowing."""
    problem, record = estimate.problem, estimate._record
    norm = str(problem.loss) if isinstance(problem.loss, Norm) else f"{problem.loss:g}-norm"
    gap = "" if np.isnan(record.gap) else f", gap {record.gap:.1e}"
    plain = "not tightened" if estimate.method == "central" else "as in the paper"
    style = "tightened" if estimate.tighten else plain
    source = "unchecked, from the file: " if record.hearsay else ""
    bound = upwards(estimate.risk_bound, 6)
    rows = [
        ("signal set", str(problem.signal)),
        ("problem", f"{sizes(problem)}; {problem.noise}; {norm}"),
        ("method", f"{estimate.method}, {style}, {counted(estimate.H.shape[1], 'test')}"),
        ("solver", f"{escaped(record.solver, 80)}, {record.seconds:.2f} s{gap}"),
        *(("tried", escaped(line, 300)) for line in record.tried),
        *(("note", source + escaped(note, 300)) for note in record.notes),
        ("risk bound", f"{bound}, {problem._guarantee.exceeded}"),
        *_row_facts(estimate),
        ("no data", f"{upwards(estimate.prior_bound, 6)} (the prior bound)"),
    ]
    solved = estimate.method == "conic" and not record.notes and not record.gap > 1e-3
    solved = solved and not estimate.certificate._lines
    if not abs(problem.A).max():
        rows.append(("warning", "A = 0, so the data add nothing; use prior_centre"))
    elif estimate.risk_bound >= estimate.prior_bound:
        solved = False
        rows.append(("warning", "the data add nothing: this does not improve on the prior bound"))
    if solved and not record.hearsay and (factor := minimax_factor(problem._plain)):
        text = f"proved within a factor {factor:.0f} of the minimax risk (rounded)"
        rows.append(("minimax", text))
    if with_lower:
        least = lower_bound(problem, "best").value
        text = f"{downwards(least, 6)}: no method can guarantee less"
        if least:
            text += f"; the risk bound is {upwards(estimate.risk_bound / least, 3)} times this"
        rows.append(("lower bound", text))
    if with_pair:
        x, y = estimate.worst_pair()
        distance = problem.norm(problem.B @ (x - y))
        rows.append(("worst pair", f"{distance:.6g} apart, and the tests cannot tell them apart"))
        rows += [("", np.array2string(u, precision=4, threshold=12)) for u in (x, y)]
    return rows


def _row_facts(estimate: Estimate) -> list[tuple[str, str]]:
    """If a central bound is the largest of those of the rows of B: each of those, and its parts."""
    certificate, (problem, weights) = estimate._bounded.certificate, estimate._bounded._working
    proof, count = certificate.proof, problem.B.shape[0]
    if certificate._kind not in ("affine", "midpoints") or "coordinate" not in proof:
        return []
    if not problem._is_entrywise:
        return []
    is_affine, Y = certificate._kind == "affine", proof["coordinate"]["weights"]
    caps, biases, _ = row_bounds(certificate)
    shown = np.sort(np.argsort(-caps, kind="stable")[:MAX_ROWS])
    deviations = np.sqrt(Directions(problem, dense(Y[shown] @ certificate.H.T).T).variance)
    parts = np.array([caps[shown], biases[shown], deviations]) / np.resize(weights, count)[shown]
    names = estimate.problem.labels.rows or tuple(f"row {k}" for k in range(count))
    lines = [
        f"{labels.shown(names, k)}: ±{upwards(cap)}, from a bias of at most {upwards(bias)} and "
        f"a standard deviation of {deviation:.4g}"
        for k, (cap, bias, deviation) in zip(shown, parts.T, strict=True)
    ]
    if count > MAX_ROWS:
        lines.append(f"the other {counted(count - MAX_ROWS, 'row')} have no larger bounds")
    if count > 1 and not is_affine:
        lines.append("these bound the midpoints of the intervals; recover has only the risk bound")
    return [("rows of B" if k == 0 else "", line) for k, line in enumerate(lines)]


def row_bounds(certificate: Certificate) -> tuple[Array, Array, Array]:
    """For an argument by rows of B: the bound of each, and its parts from bias and from noise."""
    if affine := certificate.proof.get("affine"):
        return affine["caps"], affine["biases"], affine["caps"] - affine["biases"]
    argument = certificate.proof["coordinate"]
    noise = abs(argument["weights"]).sum(axis=1)
    return argument["caps"], np.maximum(argument["caps"] - noise, 0), noise


def sizes(problem: Problem, target: str = "value") -> str:
    """How much is observed, how much is unknown, and how much is estimated."""
    counts = zip(
        (*problem.A.shape, problem.B.shape[0]), ("channel", "unknown", target), strict=True
    )
    return ", ".join(counted(*count) for count in counts) + " to estimate"


def minimax_factor(problem: Problem) -> float | None:
    """The factor 2θκ within which the conic design is minimax under Gaussian noise, if it is.

    That needs ε ≤ 1/8, and spectratopes for the signal set and the dual ball of the loss.
    """
    dual_ball = as_node(provable(problem._metric.dual_ball).set)
    orders = [unshifted(problem.signal)._spectratope_order, dual_ball._spectratope_order]
    if not problem.noise._may_be_gaussian or problem.epsilon > 1 / 8 or 0 in orders:
        return None
    theta = 8 * np.sqrt(np.prod(2 * np.log(orders) + 10 * np.log(2)))
    return float(2 * theta * np.sqrt(2 * np.log(2 * problem.A.shape[0] / problem.epsilon)))
