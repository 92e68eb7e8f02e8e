"""The course runs, and is committed with its outputs.

`python -m tests.test_notebooks FILE...` renews the outputs of notebooks.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import pytest

NOTEBOOKS = sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def executed(path):
    """The notebook, run in an empty directory with no progress bars."""
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as directory:
        client = nbclient.NotebookClient(
            notebook, timeout=600, record_timing=False, resources={"metadata": {"path": directory}}
        )
        return client.execute(env=os.environ | {"TQDM_DISABLE": "1"})


def check(notebook):
    """Every cell ran, in order, with no error or warning, and there is a picture."""
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert [out for out in outputs if "ename" in out or out.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_course_is_in_order():
    assert [path.name[0] for path in NOTEBOOKS] == list("12345")


@each_notebook
def test_the_outputs_are_committed_small_and_portable(path):
    text = path.read_text("utf-8")
    check(json.loads(text))
    assert len(text) < 500_000
    assert not re.search(r"[ \"'(](/(tmp|home|root|usr|Users)/|[A-Z]:\\\\Users)", text)


@pytest.mark.slow
@each_notebook
def test_the_notebook_runs(path):
    check(executed(path))


if __name__ == "__main__":
    import nbformat

    for name in sys.argv[1:]:
        nbformat.write(executed(name), name)
