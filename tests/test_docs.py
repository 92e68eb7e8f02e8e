"""The examples in the README and the manual run, and print what the pages say.

The blocks of a page share their names. A `python` block is run, a `pycon` block is a doctest, and
a `console` block is one `compat` command with its output.
"""

import doctest
import importlib
import re
import shlex
from operator import attrgetter
from pathlib import Path

import pytest

import compat as cc
from compat import cli, limits

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|pycon|console)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MANUAL = {path.name: path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md"))}
README = (ROOT / "README.md").read_text("utf-8")
EXAMPLES = [pytest.param(README, id="README.md")] + [
    pytest.param(text, id=name, marks=pytest.mark.slow)
    for name, text in MANUAL.items()
    if re.search(r"^```py", text, re.MULTILINE)
]


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, blocks = {"__name__": "example"}, BLOCK.findall(page)
    assert blocks
    for language, text in blocks:
        if language == "python":
            exec(text, names)
        elif language == "pycon":
            test, report = doctest.DocTestParser().get_doctest(text, names, "page", None, 0), []
            doctest.DocTestRunner(optionflags=FLAGS).run(test, out=report.append, clear_globs=False)
            assert not report, "".join(report)
            names = test.globs
        else:
            command, expected = text.removeprefix("$ compat ").split("\n", 1)
            assert cli.main(shlex.split(command)) == 0
            printed = capsys.readouterr().out
            assert doctest.OutputChecker().check_output(expected, printed, FLAGS), printed


def test_the_reference_has_every_public_name():
    listed = {*re.findall(r":: compat\.(\w+)", MANUAL["api.md"]), *vars(cc.errors)}
    assert set(cc.__all__) <= listed


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = set(re.findall(r"\]\((?!https:)([^)#]+)", README))
    assert {f"docs/{name}" for name in MANUAL} - links == {"docs/index.md"}
    assert all((ROOT / link).exists() for link in links)


def test_the_limits_are_those_of_the_code():
    for text in (limits.MAX_DEPTH, f"{limits.MAX_NODES:,}", f"{limits.MAX_FILE_BYTES >> 30} GiB"):
        assert f"| {text}" in MANUAL["limits.md"]


def test_the_table_of_the_paper_names_real_tests():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    named = re.findall(r"`(test_\w+)`", MANUAL["paper.md"])
    assert named
    assert [name for name in named if f"def {name}(" not in source] == []


def test_the_walkthrough_names_real_code():
    page = MANUAL["walkthrough.md"]
    cited = re.findall(r"`([\w.]+)`\s+in\s+`([\w/]+)\.py`", page)
    assert len(cited) > 30
    for name, path in cited:
        module = importlib.import_module("compat." + path.replace("/", "."))
        assert getattr(attrgetter(name)(module), "__module__", module.__name__) == module.__name__
    assert all((ROOT / "compat" / path).exists() for path in re.findall(r"`([\w/]+\.py)`", page))
