"""How surely a bound holds, in the words of each report."""

from typing import NamedTuple

from compat.text import exactly


class Guarantee(NamedTuple):
    """The probability of a `failure`, and its wording. By default there is none."""

    failure: float = 0.0
    brief: str = "always"
    percent: str = "certain"
    surely: str = "always"
    exceeded: str = "which always holds"
    level: str = ""
    passing: str = "The true signal always passes them."
    #: Patterns for what holds, for how intervals hold, and for a bound on an error in LaTeX.
    hold: str = "{} always hold"
    intervals: str = "always"
    latex: str = r"{error}\le {bound}"
    #: What is lost if intervals are proved one at a time.
    apart: str = ""


def at_level(epsilon: float) -> Guarantee:
    surely = f"with probability at least 1 − {exactly(epsilon)}"
    return Guarantee(
        failure=epsilon,
        brief=f"at ε = {epsilon:g}",
        percent=f"{100 * (1 - epsilon):g}%",
        surely=surely,
        exceeded=f"exceeded with probability ≤ {epsilon:g}",
        level=f" at level {epsilon:g}",
        passing="The chance that the true signal fails any test that an interval uses is at most "
        f"{epsilon:g}.",
        hold=f"{surely} {{}} hold",
        intervals=f"{{}} with probability ≥ 1 − {epsilon:g}",
        latex=r"\Pr\left\{{{error}\gt {bound}\right\}}\le{chance}",
        apart=" The intervals need not hold all at once.",
    )
