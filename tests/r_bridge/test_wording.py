"""The library's messages, as R's users read them."""

import ast
import re

import numpy as np
import pytest
from r_tools import PACKAGE, ROOT, needs_r, r

from r_bridge._wording import R
from treecorr_xr._messages import Call, Option, speaking

PYTHON = re.compile(
    r"\b(?:ds|tc|xr|np|pd|treecorr)\.\w|"
    r"\b(?:True|False|NumPy(?! arrays)|xarray|DataFrame|coordinates?)\b"
    r"|[a-z,] (?:None|NaN)\b|(?<![\w-])--[a-z]|\w=(?:\S|$)|\b(?:fit|test|check|cycles|read)\("
)
OUT_OF_REACH = re.compile(
    r"_cli/|study/|theory.py|/ete\.py|_model/(construct|concat|schema|transforms)"
    r"|store/(preparing|layout)|tables/export|series_faults.*n_obs|r_bridge/_(convert|embedded)"
)
"""R never calls these, or only with datasets that the bridge has built."""


@pytest.mark.parametrize(
    ("action", "item", "spelt"),
    [
        ("fit", Option("normalize", "pooled"), 'normalize = "pooled"'),
        ("fit", Option("normalize", None), "normalize = NULL"),
        ("fit", Option("brownian", True), "brownian = TRUE"),
        ("fit", Option("sign", -1), "sign = -1 in delta_theta_test()"),
        ("test", Option("sign", np.int64(-1)), "sign = -1"),
        ("test", Call("fit", damping="linear"), 'fit_correlation(damping = "linear")'),
        ("test", Option("given", ["a", "it's"]), 'given = c("a", "it\'s")'),
        ("fit", Option("by"), "`by`"),
        ("fit", Call("correlogram", "x", "y", span=[1, 4]), "correlogram(span = c(1, 4))"),
        ("fit", Option("exclude", {"dead": True}), "exclude = list(dead = TRUE)"),
        ("fit", Call("cycles", birth=("x", "first")), 'cell_cycles(birth = c("x", "first"))'),
    ],
)
def test_advice_is_spelt_for_the_function_that_was_called(action, item, spelt):
    with speaking(R(action)):
        assert str(item) == spelt


@needs_r
@pytest.mark.parametrize(
    "name", ['a"); stop("x', "a`b\\", "two\nlines\t", "größe 大 🦎", "if", "NA", "_x", "1", "\x7f0"]
)
def test_r_reads_the_users_names_back(name):
    found = r(R("fit").value({name: name}))
    assert (found.names[0], found[0][0]) == (name, name)


def trees():
    for path in sorted([*ROOT.glob("treecorr_xr/**/*.py"), *ROOT.glob("r_bridge/*.py")]):
        yield path.relative_to(ROOT), list(ast.walk(ast.parse(path.read_text())))


def calls_of(name, nodes):
    return [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") == name]


def not_for_r(nodes):
    """Give docstrings, the parts of f-strings, and what a `Phrase` says in other languages."""
    for node in nodes:
        if isinstance(node, ast.Expr):
            yield node.value
        elif isinstance(node, ast.JoinedStr):
            yield from node.values
    for phrase in calls_of("Phrase", nodes):
        words = dict(zip(["python", "r", "command"], phrase.args, strict=False))
        words |= {keyword.arg: keyword.value for keyword in phrase.keywords}
        words.pop("r" if "r" in words else "python")
        for other in words.values():
            yield from ast.walk(other)


def sentences():
    """Give the sentences that R can get, with a word in the place of each value."""
    for path, nodes in trees():
        skipped = set(not_for_r(nodes))
        for node in nodes:
            if isinstance(node, ast.JoinedStr | ast.Constant) and node not in skipped:
                text = "".join(map(spelled, getattr(node, "values", [node])))
                at = f"{path}:{node.lineno}"
                if re.search(r"[a-z]{2} [a-z]+ [a-z]{2}", text) and not OUT_OF_REACH.search(
                    at + text
                ):
                    yield at, text


def spelled(part):
    if isinstance(part, ast.Constant):
        return part.value if isinstance(part.value, str) else ""
    return "'word'" if part.conversion == ord("r") else "1"


def test_no_message_that_r_can_get_speaks_python():
    """To mend a failure, put an `Option`, a `Call` or a `Phrase` in the message."""
    found = list(sentences())
    assert len(found) > 300
    left = [f"{at}: {text}" for at, text in found if PYTHON.search(text)]
    assert not left, "\n".join(left)


def test_every_call_in_a_message_is_a_function_of_the_r_package():
    exported = re.findall(r"^export\((\w+)\)", (PACKAGE / "NAMESPACE").read_text(), re.M)
    named = {
        (f"{path}:{call.lineno}", call.args[0].value)
        for path, nodes in trees()
        for skipped in [set(not_for_r(nodes))]
        for call in calls_of("Call", nodes)
        if isinstance(call.args[0], ast.Constant) and call not in skipped
        if not OUT_OF_REACH.search(str(path))
    }
    assert named
    language = R("fit")
    assert not [(at, n) for at, n in named if language.call(Call(n))[:-2] not in exported]
