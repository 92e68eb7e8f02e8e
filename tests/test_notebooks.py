"""The course and its solutions run, and are committed with their outputs.

`python -m tests.test_notebooks FILE...` renews the outputs of notebooks.
"""

import json
import os
import re
import sys
import tempfile
from pathlib import Path

import pytest

COURSE = Path(__file__).parent.parent / "notebooks"


def number_of(path):
    return int(path.name.partition("-")[0])


LESSONS = sorted(COURSE.glob("*.ipynb"), key=number_of)
SOLUTIONS = sorted(COURSE.glob("solutions/*.ipynb"), key=number_of)


def each(paths):
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: path.relative_to(COURSE).with_suffix("").as_posix()
    )


def read(path):
    return json.loads(path.read_text("utf-8"))


def has_sliders(cell):
    return "interact(" in "".join(cell["source"])


def client_of(notebook, directory):
    """It does not play the front end of widgets: its messages to them can make it miss a reply of
    the kernel, and hang. What a widget shows is then among the outputs of the cell."""
    import nbclient

    client = nbclient.NotebookClient(
        notebook,
        timeout=600,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": directory}},
    )
    client.widget_registry.clear()
    return client


def executed(notebook):
    """The notebook, run in an empty directory with no progress bars."""
    with tempfile.TemporaryDirectory() as directory:
        return client_of(notebook, directory).execute(env=os.environ | {"TQDM_DISABLE": "1"})


def renewed(path):
    """A notebook with new outputs. Sliders work only in a kernel, so they are not stored."""
    import nbformat

    notebook = executed(nbformat.read(path, as_version=4))
    notebook.metadata.pop("widgets", None)
    for cell in filter(has_sliders, notebook.cells):
        cell.outputs = []
    return notebook


def check(notebook, path):
    """Every cell ran, in order, with no error or warning, and a lesson has a picture."""
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert [out for out in outputs if "ename" in out or out.get("name") == "stderr"] == []
    assert path in SOLUTIONS or any("image/png" in output.get("data", {}) for output in outputs)


def exercises(path):
    """Each exercise of a notebook: its number, its text, and the cells up to the next one."""
    found = []
    for cell in read(path)["cells"]:
        text = "".join(cell["source"])
        if heading := re.match(r"#+ Exercise (\d+\.\d+)\n+(.+)", text, re.DOTALL):
            found.append((*heading.groups(), []))
        elif found:
            found[-1][2].append((cell["cell_type"], text))
    return found


def test_the_course_is_in_order():
    assert [number_of(path) for path in LESSONS] == list(range(1, len(LESSONS) + 1))
    assert [path.name for path in SOLUTIONS] == [path.name for path in LESSONS]


@each(LESSONS)
def test_a_lesson_opens_with_its_goals(path):
    opening = "".join(read(path)["cells"][0]["source"])
    assert re.match(rf"# {number_of(path)}\. .+\n\n\*\*Goals\.\*\*.*\n\n- .+\n(  .+\n)*- ", opening)


@each(LESSONS)
def test_each_exercise_has_a_checked_solution_apart(path):
    asked, solved = exercises(path), exercises(COURSE / "solutions" / path.name)
    assert len(asked) >= 3
    assert [exercise[:2] for exercise in solved] == [exercise[:2] for exercise in asked]
    for k, (number, _, after) in enumerate(asked, 1):
        assert number == f"{number_of(path)}.{k}"
        assert after == []
    for number, _, cells in solved:
        assert cells[0][1].startswith("**Solution.**"), number
        assert any(kind == "code" and "assert " in text for kind, text in cells), number


@each(LESSONS + SOLUTIONS)
def test_the_links_lead_somewhere(path):
    prose = [cell["source"] for cell in read(path)["cells"] if cell["cell_type"] == "markdown"]
    links = re.findall(r"\]\(([^)]+\.ipynb)\)", "".join(map("".join, prose)))
    assert links
    assert [link for link in links if not (path.parent / link).exists()] == []


@each(LESSONS + SOLUTIONS)
def test_the_outputs_are_committed_small_and_portable(path):
    check(read(path), path)
    assert path.stat().st_size < 500_000
    machine = r"[ \"'(](/(tmp|home|root|usr|work|Users)/|[A-Z]:\\\\Users)"
    assert not re.search(machine, path.read_text("utf-8"))


@pytest.mark.slow
@each(LESSONS + SOLUTIONS)
def test_the_notebook_runs(path):
    check(renewed(path), path)


#: What a front end makes the kernel do when a slider is dragged.
DRAG = "import comm; comm.get_comm_manager().comms[{!r}].handle_msg({})"


@pytest.mark.slow
@each([path for path in LESSONS if any(map(has_sliders, read(path)["cells"]))])
def test_each_end_of_each_slider_draws_a_new_picture(path, tmp_path):
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    client = client_of(notebook, tmp_path)

    def picture(cell):
        [shown] = cell.outputs  # an error or a warning would be among them
        return shown["data"]["image/png"]

    with client.setup_kernel():
        last = next(k for k, cell in enumerate(notebook.cells) if has_sliders(cell))
        for k in range(last + 1):
            client.execute_cell(notebook.cells[k], k)
        assert "remove-cell" in notebook.cells[last].metadata.tags  # the manual has no kernel
        widgets = client.widget_state.items()
        sliders = {key: dict(w) for key, w in widgets if w["_model_name"].endswith("SliderModel")}
        assert sliders
        for key, slider in sliders.items():
            pictures = set()
            for value in slider["max"], slider["min"], slider["value"]:
                update = {"method": "update", "state": {"value": value}}
                move = DRAG.format(key, {"content": {"data": update}, "buffers": []})
                pictures.add(picture(client.execute_cell(nbformat.v4.new_code_cell(move), last)))
            assert len(pictures) == 3, slider["description"]


if __name__ == "__main__":
    import nbformat

    for name in sys.argv[1:]:
        nbformat.write(renewed(name), name)
