"""Every public function documents its parameters and shows an example."""

import doctest
import inspect
import re

import pytest

import earmark

FUNCTIONS = [name for name in earmark.__all__ if inspect.isfunction(getattr(earmark, name))]
CATALOG_METHODS = [
    f"Catalog.{name}"
    for name, member in vars(earmark.Catalog).items()
    if inspect.isfunction(member) and not name.startswith("_")
]
OTHERS = ["Catalog", "Limits", "Policy", "Policy.load", "HashDocument.to_json"]


def documented_parameters(docstring):
    """The names that start a line of the Args section, as in `a: ...` or `a, b: ...`."""
    section = docstring.partition("Args:\n")[2].partition("\n\n")[0]
    heads = re.findall(r"^ {4}([\w*, ]+):", section, re.MULTILINE)
    return {name for head in heads for name in re.findall(r"\w+", head)}


@pytest.mark.parametrize("name", FUNCTIONS + CATALOG_METHODS + OTHERS)
def test_docstring_names_each_parameter_and_has_an_example(name):
    public = earmark
    for part in name.split("."):
        public = getattr(public, part)
    docstring = inspect.getdoc(public) or ""

    parameters = set(inspect.signature(public).parameters) - {"self"}
    assert documented_parameters(docstring) == parameters

    section = docstring.partition("Example:\n")[2]
    prompted = doctest.DocTestParser().get_examples(section)
    code = "".join(example.source for example in prompted) or inspect.cleandoc("\n" + section)
    assert code
    compile(code, name, "exec")
