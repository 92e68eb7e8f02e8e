"""The `compat` command."""

from __future__ import annotations

import argparse
import codecs
import io
import json
import os
import shlex
import subprocess
import sys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compat import __version__, gallery
from compat.display import explain, plot, tree
from compat.errors import CertificateError, CompatError, FileError
from compat.estimators import Estimate, design
from compat.fits import Fit, fit
from compat.fits.summary import table
from compat.gallery import experiment
from compat.loading import unchecked
from compat.model import Problem
from compat.sets import Nonnegative
from compat.text import escaped, spelled, spelled_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The exit status for each verdict on a file. Any other trouble exits with 2 too.
STATUS = {"proved": 0, "failed": 1, "unreadable": 2}
#: The demos that are fits, as people come to these problems with one measurement.
MEASURED = ("unfolding", "tomography", "deblurring")
CREDIT = (
    "The cones and the semidefinite program are Juditsky and Nemirovski's. The central\n"
    "estimate, its proof and the lower bound are compat's own."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            _make_readable(stream)
    options = vars(_parser().parse_args(arguments))
    try:
        status: int = options.pop("command")(**options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (CompatError, OSError) as error:
        print(f"compat: {escaped(str(error))}", file=sys.stderr)
        return 2
    return status


def _has_symbols(stream: object) -> bool:
    return codecs.lookup(getattr(stream, "encoding", None) or "utf-8").name.startswith("utf")


def _make_readable(stream: io.TextIOWrapper) -> None:
    """Without Unicode, spell formulas in ASCII. Other letters stay if they can, as in a path."""
    encoding = stream.encoding

    def spell(error: UnicodeError) -> tuple[bytes, int]:
        assert isinstance(error, UnicodeEncodeError)
        word = spelled_at(error.object, error.start)
        return word.encode(encoding, "backslashreplace"), error.start + 1

    if _has_symbols(stream):
        stream.reconfigure(errors="backslashreplace")
    else:
        codecs.register_error(handler := f"compat-{encoding}", spell)
        stream.reconfigure(encoding="ascii", errors=handler)


def _printable(text: str) -> str:
    """Spelling changes widths, so it must come before a table or a paragraph is laid out."""
    return text if _has_symbols(sys.stdout) else spelled(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="compat",
        description="Linear inverse problems with proved risk bounds.",
        epilog="verify and show exit with 0 (proved), 1 (the proof fails) or 2 (unreadable).",
    )
    parser.add_argument("--version", action="version", version=f"compat {__version__}")
    commands = parser.add_subparsers(title="commands", required=True)

    def add(command: Callable[..., int]) -> argparse.ArgumentParser:
        name, text = command.__name__.lstrip("_"), command.__doc__
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.set_defaults(command=command)
        return subparser

    demo, trial, verify, show = add(_demo), add(_experiment), add(_verify), add(_show)
    names = f"one of {', '.join(gallery.PROBLEMS)} (default: the first)"
    demo.add_argument("name", nargs="?", default="double_integration", metavar="NAME", help=names)
    trial.add_argument("--size", type=int, default=64, help="unknowns (default: 64)")
    trial.add_argument("--signals", type=int, default=20, help="for each level (default: 20)")
    for sub in (demo, trial):
        sub.add_argument("--seed", type=int, default=0, help="of the simulation (default: 0)")
        sub.add_argument(
            "--output", type=Path, default=Path(), metavar="DIR", help="where files go (default: .)"
        )
    for sub in (verify, show):
        sub.add_argument("file", metavar="FILE", help="a saved estimate or fit (.npz)")
    verify.add_argument("--json", action="store_true", dest="as_json", help="print one JSON object")
    return parser


def _demo(name: str, seed: int, output: Path) -> int:
    """Design, recover, draw and save a problem of the gallery."""
    from compat.display.charts import fit_axes

    problem, x = gallery.example(name)
    omega, figure = problem.observe(x, seed), _figure(output, 11, 4.5)
    headline = (gallery.PROBLEMS[name].__doc__ or name).splitlines()[0]
    print(f"{headline}\n", flush=True)
    if name in MEASURED:
        X = Nonnegative(len(x)) if name == "unfolding" else problem.signal
        result = fit(Problem(problem.A, X, problem.noise, B=problem.B), omega, seed=seed)
        print(result.summary())
        plot(result, figure.subplots(1, 3) if name == "deblurring" else fit_axes(figure), signal=x)
        return _written(result, figure, output / name)
    if problem.signal.operands:
        print(f"{tree(problem.signal)}\n")
    estimate = design(problem, "central")
    error = problem.norm(estimate.recover(omega) - problem.B @ x)
    print(estimate.summary(lower_bound=True))
    print(f"{'error':<13}{error:.6g} on a simulated observation")
    print(f"\n{CREDIT}", flush=True)
    left, right = figure.subplots(1, 2)
    left.plot(omega, ".", label="observation ω")
    left.plot(problem.A @ x, "--", color="black", linewidth=1, label="its mean Ax")
    left.set(xlabel="channel", title="What is seen")
    plot(estimate, right, omega=omega, signal=x)
    right.set_title(right.get_title() or "What is recovered")
    for ax in (left, right):
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    return _written(estimate, figure, output / name)


def _written(result: Estimate | Fit, figure: Figure, stem: Path) -> int:
    picture, file = stem.with_suffix(".png"), stem.with_suffix(".npz")
    figure.savefig(picture)
    result.save(file)
    print(f"\nWrote {picture} and {file}. To check the proof:\n{_command('verify', str(file))}")
    return 0


def _command(*arguments: str) -> str:
    """A line for the shell that runs this installation of compat, which may not be on the PATH."""
    is_script = Path(sys.argv[0]).stem == "compat"
    words = [sys.argv[0]] if is_script else [sys.executable, "-m", "compat"]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join([*words, *arguments])


def _experiment(size: int, signals: int, seed: int, output: Path) -> int:
    """Run the paper's numerical experiment, and draw its figure."""
    figure, rounds = _figure(output, 9, 6), []
    for sigma in experiment.SIGMAS:
        rounds.append(outcome := experiment.run(sigma, n=size, signals=signals, seed=seed))
        if len(rounds) == 1:
            print(f"{'sigma':<8}{'estimate':<12}{'median error':>14}{'largest':>10}{'bound':>10}")
        for name, errors in outcome.errors.items():
            numbers = np.median(errors), errors.max(), outcome.estimates[name].risk_bound
            cells = "".join(f"{number:>#10.3g}" for number in numbers)
            print(f"{sigma:<8g}{name:<12}    {cells}", flush=True)
    experiment.draw(rounds, figure).savefig(picture := output / "experiment.png")
    print(f"\nWrote {picture}")
    return 0


def _figure(output: Path, width: float, height: float) -> Figure:
    """A figure that needs no screen, and a directory for it, before any long work starts."""
    from matplotlib.figure import Figure

    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot make the directory {output}: {error.strerror}") from error
    return Figure((width, height), layout="constrained")


def _judge(file: str) -> tuple[Estimate | Fit | None, dict[str, Any]]:
    """The estimate in a file, if it can be read, and a report on its proof."""
    report: dict[str, Any] = {"file": file, "status": "unreadable", "error": None}
    try:
        estimate = unchecked(file)
        certificate = estimate.certificate
        if isinstance(estimate, Fit):  # JSON has no infinity
            for name, limits in {"lower": estimate.lower, "upper": estimate.upper}.items():
                report[name] = [x if np.isfinite(x) else None for x in limits.tolist()]
        else:
            report["risk_bound"] = estimate.risk_bound
        report |= {
            "epsilon": certificate.problem.epsilon,
            "claim": certificate.statement,
            "assumptions": certificate.assumptions,
        }
        certificate.verify()
    except CertificateError as error:
        return None, report | {"status": "failed", "error": str(error)}
    except Exception as error:  # the file is a stranger's: whatever it causes, it is refused
        cause = str(error) if isinstance(error, CompatError) else f"cannot check {file}: {error!r}"
        return None, report | {"error": cause}
    return estimate, report | {"status": "proved"}


def _verify(file: str, as_json: bool) -> int:
    """Check the proof in a saved estimate or fit, with no solver."""
    result, report = _judge(file)
    if as_json:
        print(json.dumps(report))
        return STATUS[report["status"]]
    status = _tell(report)
    if isinstance(result, Fit):  # the claim speaks of its intervals; the estimate is not proved
        print("Intervals:")
        for name, _, lower, upper in table(result, len(result.lower))[1:]:
            print(_printable(f"  {name}: [{lower}, {upper}]"))
    return status


def _tell(report: dict[str, Any]) -> int:
    if report["status"] == "unreadable":
        raise FileError(report["error"])
    verdict = f"NOT PROVED: {report['error']}" if report["error"] else "PROVED"
    lines = [verdict, f"Claim: {report['claim']}"]
    for line in lines + [f"Assumes: {assumption}" for assumption in report["assumptions"]]:
        print(textwrap.fill(_printable(escaped(line, 1000)), 80, subsequent_indent="  "))
    return STATUS[report["status"]]


def _show(file: str) -> int:
    """Print the problem in a saved estimate or fit, and its proof step by step."""
    estimate, report = _judge(file)
    if estimate is None:
        return _tell(report)
    parts = [escaped(repr(estimate.problem)), str(explain(estimate.certificate))]
    if isinstance(estimate, Fit):
        parts[1:] = estimate.summary(), str(explain(estimate))
    print(_printable("\n\n".join(parts)))
    return 0
