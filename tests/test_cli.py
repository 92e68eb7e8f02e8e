"""The command, as a person or a script uses it."""

import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import compat as cc
from compat import cli
from compat.gallery import experiment
from compat.text import spelled

PNG = b"\x89PNG"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty directory; return its status, its output and its errors."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (cli.main([*map(str, arguments)]), *capsys.readouterr())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    X = cc.LpBall(3, np.inf).named("\x1b[2Jbox\nPROVED") & cc.LpBall(3, 1, 2)
    path = tmp_path_factory.mktemp("files") / "design.npz"
    cc.design(cc.Problem(np.tri(3), X, cc.Gaussian(0.05)), "conic").save(path)
    return path


@pytest.fixture
def forged(saved, tmp_path):
    entries = dict(np.load(saved))
    np.savez(tmp_path / "forged.npz", **entries | {"risk_bound": 0.999 * entries["risk_bound"]})
    return tmp_path / "forged.npz"


def test_demo_prints_draws_and_saves(run, tmp_path):
    status, out, _ = run("demo", "channel", "--output", "new/folder")
    estimate = cc.load(tmp_path / "new/folder/channel.npz")
    assert status == 0
    assert estimate.summary() in out
    assert (tmp_path / "new/folder/channel.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_the_demo_of_an_image_covers_the_scene(run, tmp_path):
    assert run("demo", "deblurring")[0] == 0
    result, truth = cc.load(tmp_path / "deblurring.npz"), [0.9, 0.7, 0.55, 0.4, 0.2]
    assert (result.lower < truth).all() and (truth < result.upper).all()
    assert (result.upper - result.lower).max() < 0.25
    assert (tmp_path / "deblurring.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize("script", [None, ".venv/bin/compat"])
def test_demo_suggests_a_command_that_needs_no_path(run, monkeypatch, script):
    monkeypatch.setattr(sys, "argv", [script or "compat/__main__.py"])
    line = run("demo", "channel", "--output", "two words")[1].splitlines()[-1]
    *program, command, file = (word.strip("\"'") for word in shlex.split(line, posix=False))
    assert program == ([script] if script else [sys.executable, "-m", "compat"])
    assert run(command, file)[1].startswith("PROVED")


def test_experiment_reports_three_estimates_at_four_levels(run, tmp_path):
    status, out, _ = run("experiment", "--size", 8, "--signals", 3)
    rows = [line.split() for line in out.splitlines()[1:13]]
    assert status == 0
    assert [(float(row[0]), row[1]) for row in rows] == [
        (sigma, name) for sigma in experiment.SIGMAS for name in ("linear", "conic", "coordinate")
    ]
    assert all(float(row[2]) <= float(row[3]) <= float(row[4]) for row in rows)
    assert (tmp_path / "experiment.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["demo", "sha"], "choose from"),
        (["demo", "channel", "--seed", "-1"], "seed"),
        (["demo", "channel", "--output", "taken"], "cannot make the directory taken"),
        (["experiment", "--signals", "0"], "signals"),
    ],
)
def test_bad_arguments_give_one_line(run, tmp_path, arguments, cause):
    (tmp_path / "taken").touch()
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_verify_states_the_claim_and_both_assumptions(run, saved):
    status, out, _ = run("verify", saved)
    assert (status, out.splitlines()[0], out.count("\nAssumes: ")) == (0, "PROVED", 2)
    assert repr(cc.load(saved).risk_bound) in out


def test_show_goes_node_by_node(run, saved):
    status, out, _ = run("show", saved)
    assert status == 0
    assert str(cc.explain(cc.load(saved).certificate)) in out


@pytest.mark.parametrize("command", ["verify", "show"])
def test_a_forgery_exits_with_1(run, forged, command):
    status, out, _ = run(command, forged)
    assert status == 1
    assert out.startswith("NOT PROVED: the claim: the inequality 2‖Bz‖ ≤ risk_bound fails")


@pytest.mark.parametrize("command", ["verify", "show"])
@pytest.mark.parametrize("name", ["missing.npz", ".", "cut.npz", "text.npz", "\x1b[2J.npz"])
def test_an_unreadable_file_exits_with_2(run, saved, tmp_path, command, name):
    (tmp_path / "cut.npz").write_bytes(saved.read_bytes()[:-100])
    (tmp_path / "text.npz").write_text("PROVED")
    status, out, err = run(command, name)
    assert (status, out) == (2, "")
    assert err.startswith("compat: ") and err[:-1].isprintable()


def test_an_unforeseen_failure_is_a_refusal(run, saved, monkeypatch):
    def exhausted(self):
        raise MemoryError

    monkeypatch.setattr(cc.Certificate, "verify", exhausted)
    status, out, err = run("verify", saved)
    assert (status, out) == (2, "")
    assert "MemoryError" in err


def test_json_gives_every_verdict(run, saved, forged):
    results = [run("verify", path, "--json") for path in (saved, forged, "missing.npz")]
    reports = [json.loads(out) for _, out, _ in results]
    assert [status for status, _, _ in results] == [0, 1, 2]
    assert [report["status"] for report in reports] == ["proved", "failed", "unreadable"]
    assert [report["error"] is None for report in reports] == [True, False, False]
    assert reports[0]["risk_bound"] == cc.load(saved).risk_bound


@pytest.mark.parametrize("command", ["verify", "show"])
def test_names_stay_text(run, saved, forged, command):
    for path in (saved, forged):
        lines = run(command, path)[1].split("\n")
        assert all(line.isprintable() for line in lines)
        assert not any(line.startswith("PROVED") for line in lines[1:])


def test_verify_and_show_need_no_solver_and_no_unicode(saved):
    script = (
        "import sys, clarabel, compat.cli, compat.solvers.structured as ours\n"
        "sys.modules['cvxpy'] = clarabel.DefaultSolver = ours.solve = None\n"
        "sys.exit(sum(compat.cli.main([name, sys.argv[1]]) for name in ('verify', 'show')))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, saved],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout.startswith(b"PROVED")


@pytest.fixture(params=["ascii", "cp1252"])
def narrow(request, monkeypatch, tmp_path):
    """Run the command on streams without Unicode; return all the bytes that it prints."""

    def run(*arguments):
        stream = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        with monkeypatch.context() as patch:
            patch.chdir(tmp_path)
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", io.TextIOWrapper(io.BytesIO(), request.param))
            cli.main([*map(str, arguments)])
            sys.stderr.flush()
            return stream.buffer.getvalue() + sys.stderr.buffer.getvalue()

    run.encoding = request.param
    return run


def test_formulas_are_spelled_without_unicode(narrow, saved, forged):
    assert b"2||Bz|| <= risk_bound fails" in narrow("verify", forged)
    assert b"probability <= 0.05" in narrow("demo", "channel")
    shown = narrow("show", saved).decode("ascii")
    assert "H^T(omega - Ax) lies in [-1, 1]" in " ".join(shown.split())
    assert "\\u" not in shown
    table = next(block for block in shown.split("\n\n") if block.startswith("of ")).splitlines()
    column = table[0].index("stated bound")
    assert all(row[column - 2 : column] == "  " and row[column] != " " for row in table)


def test_errors_are_spelled_and_paths_keep_their_letters(narrow):
    name = "caf\xe9 ".encode(narrow.encoding, "backslashreplace") + rb"omega^2 \u4e2d"
    assert name in narrow("verify", "café ω² 中")


def test_every_symbol_of_the_library_has_a_spelling():
    source = "".join(path.read_text("utf-8") for path in Path(cc.__file__).parent.rglob("*.py"))
    left = {c for symbol in set(source) for c in spelled(symbol) if not c.isascii()}
    assert {c for c in left if not (c.isalpha() and ord(c) < 256)} == set()


def test_the_module_runs_and_knows_its_version():
    done = subprocess.run([sys.executable, "-m", "compat", "--version"], capture_output=True)
    assert done.stdout.decode().split() == ["compat", cc.__version__]


def test_help_lists_every_command(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--help"])
    assert {"demo", "experiment", "verify", "show"} <= set(capsys.readouterr().out.split())


def test_a_fit_is_verified_with_its_intervals_and_shown_with_its_proof(run):
    result = cc.fit(cc.Problem(np.eye(2), cc.Nonnegative(2), cc.Poisson()), [0, 30])
    result.save("fit.npz")
    status, out, _ = run("verify", "fit.npz")
    printed = np.array([json.loads(line.split(": ")[1]) for line in out.splitlines()[-2:]])
    assert status == 0 and printed.T == pytest.approx(np.array(result.intervals()), rel=1e-4)
    assert (printed[:, 0] <= result.lower).all() and (result.upper <= printed[:, 1]).all()
    shown = run("show", "fit.npz")[1]
    assert result.summary() in shown and str(cc.explain(result)) in shown
