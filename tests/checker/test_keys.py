"""mypy knows the keys of each kind of proof, also where the checker's helpers read them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
from compat.checker.intervals import Interval
from compat.checker.proofs import ConeProof, RiskProof, SupportProof
from compat.checker.tree import Reader, Statement, parts, take
from compat.proof.writer import ProofWriter

key: str
x: Interval

def rule(node: Statement, cone: ConeProof, linear: SupportProof, whole: RiskProof) -> None:
    take(cone, "roots", "")
    take(cone, "rotos", "")  # wrong
    take(linear, "roots", "")  # wrong
    take(name="daul", proof=linear, where="")  # wrong
    take(cone, key, "")  # wrong
    take(parts(node, linear)[0][1], "share", "")
    take(parts(node, linear)[0][1], "shrae", "")  # wrong
    Reader().bound(cone, "radius", x, "", "")
    Reader().bound(cone, "raduis", x, "", "")  # wrong
    ProofWriter().bound(whole, "caps", x, "", "")  # wrong
    whole["conic"]["signal"]["segment"] = 1.0
    whole["conic"]["signal"]["segmnet"] = 1.0  # wrong
    whole["joint"] = {"colums": 1.0}  # wrong
"""


@pytest.mark.slow
def test_a_wrong_key_fails_mypy(tmp_path):
    pytest.importorskip("mypy")
    (program := tmp_path / "rule.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", program]
    report = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    wrong = {k for k, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"rule\.py:(\d+): error", report.stdout))) == wrong, report
