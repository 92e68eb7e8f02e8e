"""Everything in the API reference is documented in NumPy's style, and nothing else is on show."""

import inspect
import re

import pytest

import compat as cc
from compat.gallery import experiment

EXPORTS = [getattr(m, name) for m in (cc, cc.gallery, cc.formulas) for name in m.__all__]
EXPORTS += [experiment.Round, experiment.run, experiment.draw]
CLASSES = [c for c in EXPORTS if inspect.isclass(c) and not issubclass(c, Exception)]
MEMBERS = {
    f"{cls.__name__}.{name}": getattr(cls, name)
    for cls in CLASSES
    for name in dir(cls)
    if not name.startswith("_")
}
METHODS = [m for m in MEMBERS.values() if inspect.isfunction(m) or inspect.ismethod(m)]
FUNCTIONS = list(dict.fromkeys([*filter(inspect.isfunction, EXPORTS), *METHODS]))


def parameters(thing):
    return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def described(thing, section):
    """The names that a section of the docstring lists."""
    body = inspect.getdoc(thing).partition(f"{section}\n{'-' * len(section)}\n")[2]
    heads = re.findall(r"^[\w*][\w*, ]*?(?= : |$)", body.partition("\n\n")[0], re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(",")}


def is_result(cls):
    """Whether users get the class from a function, and never call it."""
    is_dataclass = hasattr(cls, "__dataclass_params__") and cls.__dataclass_params__.init
    return is_dataclass or cls in (cc.ConvexSet, cc.ConicProgram)


@pytest.mark.parametrize("thing", FUNCTIONS + CLASSES, ids=lambda thing: thing.__qualname__)
def test_a_docstring_has_parameters_a_result_and_an_example(thing):
    assert re.search(r"^Examples\n-{8}\n(.*\n)*>>> ", inspect.cleandoc(thing.__doc__), re.MULTILINE)
    if inspect.isclass(thing) and is_result(thing):
        return
    names = {p.name for p in parameters(thing) if p.kind != p.VAR_KEYWORD}
    assert names <= described(thing, "Parameters")
    if not inspect.isclass(thing) and thing.__annotations__["return"] not in (None, "None"):
        assert "\nReturns\n-------\n" in inspect.getdoc(thing)


def test_the_docstring_of_a_set_opens_with_its_formula():
    sets = {c for c in CLASSES if issubclass(c, cc.ConvexSet)} - {cc.ConvexSet, cc.DefinedSet}
    assert sets and not [c for c in sets if not re.search("[≤≥⪯⪰=]", c.__doc__.splitlines()[0])]


def test_every_property_says_what_it_is():
    properties = {name: m for name, m in MEMBERS.items() if hasattr(m, "__get__")}
    assert not [name for name, member in properties.items() if not member.__doc__]


def test_no_named_parameter_has_the_type_any():
    assert not [
        f"{thing.__qualname__}: {p}"
        for thing in FUNCTIONS + [cls for cls in CLASSES if not is_result(cls)]
        for p in parameters(thing)
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        and re.match(r"(typing\.)?Any\b", str(p.annotation))
    ]


def test_help_does_not_spell_out_the_definition_of_a_type():
    assert not [f for f in FUNCTIONS + CLASSES if "numpy._typing" in str(inspect.signature(f))]
