"""A griffe extension that shows functions as a user calls them."""

import itertools
import re
import textwrap

import griffe

from treecorr_xr._accessor import PlotAccessor, TreeCorrAccessor

METHODS = {
    f"{method.__module__}.{method.__qualname__}"
    for accessor in (TreeCorrAccessor, PlotAccessor)
    for method in vars(accessor).values()
    if hasattr(method, "__wrapped__")
}
RETURNS = re.compile(r"(?<=^Returns\n-------\n)(.*?)(?=^[\w ]+\n-{3,}$|\Z)", re.M | re.S)


def strict(docstring):
    """Bring two liberties into NumPy's form: a result told in prose, and bare examples."""
    if "\nExamples\n" not in docstring:
        docstring = docstring.replace("\n>>> ", "\nExamples\n--------\n>>> ", 1)
    if (result := RETURNS.search(docstring)) and not re.match(r".*\n    ", result[0]):
        return docstring.replace(result[0], ":\n" + textwrap.indent(result[0], "    "))
    return docstring


class AsCalled(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = strict(obj.docstring.value)

    def on_function_instance(self, *, func, **_):
        if func.path in METHODS:  # The accessor fills in the dataset.
            del func.parameters[0]
        for parameter in func.parameters:  # Many types are private aliases.
            parameter.annotation = None
        for section in func.docstring.parsed if func.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                # griffe repeats the text of "x, y" under each name.
                groups = itertools.groupby(section.value, lambda p: p.description)
                section.value = [
                    griffe.DocstringParameter(", ".join(p.name for p in group), description=text)
                    for text, group in groups
                ]
