"""A fit in words: its summary, and the warnings that go with it."""

from collections.abc import Sequence

import numpy as np

from compat.estimators.summary import sizes
from compat.fits.goodness import POOR
from compat.fits.options import wanted_limits
from compat.fits.result import Fit
from compat.labels import shown
from compat.sets.base import brief
from compat.text import counted, downwards, upwards

#: A summary shows this many rows of B at most, and a message so many names.
ROWS, NAMES = 40, 5


def lines(result: Fit) -> list[tuple[str, str]]:
    """A label and a line of text for each thing worth knowing."""
    problem, gaps, certificate = result.problem, result._gaps, result.certificate
    goodness, p = result._goodness, result._goodness.p
    kind = "all at once" if certificate.simultaneous else "one at a time, each"
    target = "value" if certificate.denominators is None else "ratio"
    rows = [
        ("signal set", str(problem.signal)),
        ("problem", f"{sizes(problem, target)}; {problem.noise}"),
        ("intervals", f"proved to hold {problem._guarantee.intervals.format(kind)}"),
    ]
    if certificate.side != "both":
        rows.append(("side", f"{certificate.side} limits; the others come from the set alone"))
    if not certificate.test_model:
        rows.append(("model", "assumed, and not tested: the data cannot reject it"))
    if problem.background is not None:
        rows.append(("background", brief(problem.background, 1)))
    if gaps.missing:
        rows.append(
            (
                "missing",
                f"{len(gaps.missing)} of the channels, left out: {', '.join(some(gaps.missing))}",
            )
        )
    rows += goodness.facts(certificate._claim().measurement)
    p_value = f"{p.value:.3g} ({p.standing}; degrees of freedom: {p.freedom})"
    untested = f"none: {goodness.untested}, so the data cannot test this model"
    rows.append(("p-value", p_value if p.freedom else untested))
    rows += [("warning", message) for message in concerns(result)]
    endless = np.delete([result.upper, result.lower], gaps.vanishing, axis=1)
    endless = endless[wanted_limits(certificate.side, 1)]
    if result.consistent and (count := int(np.isinf(endless).sum()) - gaps.unproved) > 0:
        why = "neither the set nor the data bound x in that direction"
        rows.append(("infinite", f"{counted(count, 'limit')}, because {why}"))
    if gaps.unproved and not gaps.is_cut_short:
        why = "the set is unbounded, and a finite limit could not be proved despite rounding"
        rows.append(("unproved", f"{counted(gaps.unproved, 'infinite limit')}: {why}"))
    return rows


def table(result: Fit, most: int = ROWS) -> list[tuple[str, ...]]:
    """The intervals under a header, with enough digits to show the width of each."""
    rows: list[tuple[str, ...]] = [("row", "estimate", "lower", "upper")]
    for k, value, low, high in zip(
        range(most), result.value, result.lower, result.upper, strict=False
    ):
        size = max(abs(low), abs(high)) / (high - low) if 0 < high - low < np.inf else 1
        digits = int(np.clip(np.ceil(np.log10(size)) + 2, 5, 16))
        name = shown(result.problem.labels.rows, k)
        rows.append((name, f"{value:.{digits}g}", downwards(low, digits), upwards(high, digits)))
    return [*rows, ("…", "", "", "")] if len(result.lower) > most else rows


def concerns(result: Fit) -> list[str]:
    """What a user must be warned of."""
    gaps, goodness, messages = result._gaps, result._goodness, []
    if not result.consistent:
        messages.append(
            f"the data reject the model{result.problem._guarantee.level}, so the "
            "intervals are infinite; with test_model=False they would assume the model. "
            f"{_diagnosis(result)}"
        )
    elif goodness.is_poor:
        evidence = f"p-value {result.p_value:.2g}" if result.p_value < POOR else "an outlier"
        messages.append(
            f"the fit is poor ({evidence}), and the intervals hold only if the model is right. "
            f"{_diagnosis(result)}"
        )
    if gaps.vanishing:
        names = ", ".join(some([shown(result.problem.labels.rows, k) for k in gaps.vanishing]))
        messages.append(
            "the data allow the denominator to vanish, so the ratio has no finite interval for "
            f"these rows: {names}"
        )
    if gaps.is_unsmoothed:
        messages.append(
            "the estimate may be mostly noise: the time ran out before it could be smoothed"
        )
    if gaps.is_cut_short:
        messages.append("the intervals are proved, but may be wide: the time ran out")
    if gaps.is_set_left_out:
        messages.append(
            "the intervals are proved, but may be wide: with so many rows in B they are those of "
            "least squares, which make little use of the set. Fewer rows would use all of it"
        )
    return messages


def some(names: Sequence[str]) -> list[str]:
    return [*names[:NAMES], "…"] if len(names) > NAMES else list(names)


def _diagnosis(result: Fit) -> str:
    """Where the model fails, why it may, and the one change that would let the user go on."""
    goodness, problem, noise = result._goodness, result.problem, result._goodness.noise
    fitted = goodness.fitted
    scores = fitted.scores(fitted.mean)
    worst = np.argsort(-np.abs(scores))[:3].tolist()
    sizes = [noise._residual_in_words(fitted.values[k] - fitted.mean[k], scores[k]) for k in worst]
    channels = [
        f"{shown(problem.labels.channels, k % problem.A.shape[0])} ({size})"
        for k, size in zip(worst, sizes, strict=True)
    ]
    causes = "a wrong A, a wrong background, too small a set, or more noise than you stated"
    if np.abs(scores[worst[0]]) > 5 * np.median(np.abs(scores)) + 1:
        causes = f"faults in those channels; or else {causes}"
    text = f"The largest residuals are in channels {', '.join(channels)}. Likely causes: {causes}"
    chi_square, freedom = goodness.pearson()
    if freedom < 1 or chi_square <= freedom:
        return text
    is_estimable = not fitted.space.is_large and goodness.can_estimate_scatter()
    change = noise._remedy(chi_square / freedom, is_estimable)
    return f"{text}. If the data do scatter more, use {change}" if change else text
