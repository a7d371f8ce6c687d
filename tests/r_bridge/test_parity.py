"""Every public statistic, and every option of it, has a way in from R."""

import inspect
import re
import typing

import pytest
from r_tools import PACKAGE, needs_r, run

import treecorr_xr as tc
from r_bridge import _functions, _service
from treecorr_xr._accessor import PlotAccessor, TreeCorrAccessor
from treecorr_xr._io import formats

OTHERWISE = {
    "read_lineages and as_lineages": r"read(_\w+)?|from_table|from_parents|open_zarr",
    "objects of Python's libraries": r"(from|to)_(ete3|treedata|networkx)",
    "as_phylo, or the data frame that R holds": r"to_(newick|table|geff)",
    "work on data frames": r"concat|flatten|collapse|subtree|validate|select_lineages",
    "ape's functions": r"tips|prune|ancestors|common_ancestor",
    "the plot method of regress": r"regression",
    "the command": r"write_examples",
}
"""What is no statistic, by what stands for it in R."""

OPERANDS = {"ds", "a", "b", "x", "y", "var", "ax", "like"}
"""R makes these from its own arguments."""


def public():
    """Give each public function with its name and the object that holds it."""
    for holder in (tc, TreeCorrAccessor, PlotAccessor):
        for name in tc.__all__ if holder is tc else vars(holder):
            if inspect.isfunction(function := getattr(holder, name)) and name[0] != "_":
                yield function, name, holder


def options_of(function):
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind != parameter.VAR_KEYWORD:
            yield from {name} - OPERANDS
        elif typing.get_origin(parameter.annotation) is typing.Unpack:
            yield from typing.get_args(parameter.annotation)[0].__annotations__


def help_page(r_name):
    (page,) = (t for f in PACKAGE.glob("man/*") if f"alias{{{r_name}}}" in (t := f.read_text()))
    return page


def test_every_public_function_is_in_r_or_is_no_statistic():
    bridged = {f.python: f.r_name for f in _functions.FUNCTIONS.values()}
    others = re.compile("|".join(OTHERWISE.values()))
    assert not [name for f, name, _ in public() if f not in bridged and not others.fullmatch(name)]
    exported = re.findall(r"^export\((\w+)\)", (PACKAGE / "NAMESPACE").read_text(), re.M)
    assert set(bridged.values()) <= set(exported)


@pytest.mark.parametrize("function", _functions.FUNCTIONS.values(), ids=lambda f: f.r_name)
def test_the_help_names_every_option(function):
    page = help_page(function.r_name)
    # A page may leave options to those of the statistics that it names in its own `...`.
    dots = re.search(r"\\item\{\.\.\.\}\{.*?\}\n(?=\n|\})", page, re.S)[0]
    page += "".join(map(help_page, re.findall(r"\\link\[=(\w+)\]", dots)))
    named = {*re.findall(r"\\(?:code|verb)\{(\w+)", page), *re.findall(r"(\w+)(?= = |,|\))", page)}
    assert set(options_of(function.python)) - named == set()


def test_the_help_names_every_option_for_tables_and_trees():
    named = set(re.findall(r"\\code\{(\w+)", help_page("read_lineages")))
    assert {*formats.options_of("table"), *formats.options_of("tree")} - named == set()


RECORD = """
for (file in list.files(commandArgs(TRUE)[1], full.names = TRUE)) source(file)
cells <- data.frame(node = 0:2, parent = c(-1, 0, 0), node_generation = c(0, 1, 1), x = 1:3, y = 0)
for (line in strsplit(readLines("stdin"), " ")) {
  exchange <- function(request) stop(writeBin(request, line[1]))
  trees <- intersect(names(formals(line[1])), c("tree", "a", "b"))
  given <- c(sapply(trees, function(key) cells, simplify = FALSE), setNames(nm = line[-1]))
  try(do.call(line[1], given), silent = TRUE)
}
"""


class Arrived(BaseException):
    """Carries what the library's function was given past the bridge's handler of errors."""


def receive(*args, **options):
    raise Arrived(options)


@needs_r
def test_every_option_arrives_from_r(tmp_path, monkeypatch):
    """R gives each option its own name as the value, and Python's function must receive it."""
    wanted = {f.r_name: list(options_of(f.python)) for f in _functions.FUNCTIONS.values()}
    del wanted["regress"]  # R applies some itself, and its own tests use each.
    (tmp_path / "record.R").write_text(RECORD)
    lines = "".join(f"{name} {' '.join(options)}\n" for name, options in wanted.items())
    done = run("Rscript", "record.R", PACKAGE / "R", cwd=tmp_path, input=lines)
    assert done.returncode == 0, done.stderr

    for function, name, holder in list(public()):
        if function in (f.python for f in _functions.FUNCTIONS.values()):
            monkeypatch.setattr(holder, name, receive)
    for name, options in wanted.items():
        with pytest.raises(Arrived) as arrived:
            pytest.fail(f"{name}: {_service.exchange((tmp_path / name).read_bytes())}")
        received = arrived.value.args[0]
        assert [o for o in options if received.get(o) not in (o, (o,), [o])] == [], name
