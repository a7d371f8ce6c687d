"""The library's messages, as R's users read them."""

import ast
import re

import pytest
from r_tools import ROOT

from r_bridge._wording import for_r

PYTHON = re.compile(
    r"\b(?:ds|tc|xr|np|pd)\.\w|\b(?:True|False|NumPy|xarray)\b|[a-z,] None\b"
    r"|(?<![\w-])--[a-z]|\w=\S"
)
OUT_OF_REACH = re.compile(
    r"_cli/|study/|theory.py|/ete\.py|_model/(construct|concat|schema|transforms)|geff_writing"
    r"|store/(preparing|layout)|tables/export|series_faults.*n_obs"
)
"""R never calls these, or only with datasets that the bridge has built."""


@pytest.mark.parametrize(
    ("action", "python", "r"),
    [
        ("fit", "Use normalize='pooled'.", 'Use normalize = "pooled".'),
        ("fit", "Use normalize=None or brownian=True.", "Use normalize = NULL or brownian = TRUE."),
        ("fit", "Test it with sign=-1.", "Test it with sign = -1 in delta_theta_test()."),
        ("test", "Test it with sign=-1.", "Test it with sign = -1."),
        ("test", "Use fit(damping='linear').", 'Use fit_correlation(damping = "linear").'),
        ("test", "Use given=['a', \"it's\"].", 'Use given = c("a", "it\'s").'),
        ("fit", "one of 'a', None, not [1, 2].", "one of 'a', NULL, not c(1, 2)."),
        ("fit", "Leave out by= to pool them.", "Leave out `by` to pool them."),
        ("fit", 'Give orphans="root" (--orphans root).', 'Give orphans = "root".'),
        ("fit", "Reduce with ds.mean('time') first.", "Reduce with node_means() first."),
        ("fit", "It is the tree's coordinate 'a'.", "It is the tree's column 'a'."),
    ],
)
def test_advice_is_spelled_for_the_function_that_was_called(action, python, r):
    assert for_r(python.replace("given", "by"), action) == r.replace("given", "by")


@pytest.mark.parametrize(
    "message",
    [
        "Left out: 'is True', 'a sign=-1', 'my coordinate', \"it's tc.read (--x)\".",
        "data/by=1/tc.read.csv: No such file or directory",
        "None of them fit (or test).",
    ],
)
def test_the_users_own_text_and_plain_english_stay(message):
    assert for_r(message, "fit") == message


def sentences():
    """Give the sentences in the library's code, with a word in the place of each value."""
    for path in sorted([*ROOT.glob("treecorr_xr/**/*.py"), *ROOT.glob("r_bridge/_[afrs]*.py")]):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        inner = {id(n.value) for n in nodes if isinstance(n, ast.Expr)}
        inner |= {id(part) for n in nodes if isinstance(n, ast.JoinedStr) for part in n.values}
        for node in nodes:
            if isinstance(node, ast.JoinedStr | ast.Constant) and id(node) not in inner:
                text = "".join(map(spelled, getattr(node, "values", [node])))
                at = f"{path.relative_to(ROOT)}:{node.lineno}"
                if re.search(r"[a-z]{2} [a-z]+ [a-z]{2}", text) and not OUT_OF_REACH.search(
                    at + text
                ):
                    yield at, text


def spelled(part):
    if isinstance(part, ast.Constant):
        return part.value if isinstance(part.value, str) else ""
    return "'word'" if part.conversion == ord("r") else "1"


def test_no_message_that_r_can_get_speaks_python():
    """To mend a failure, add the advice for R to the phrases of r_bridge/_wording.py."""
    found = list(sentences())
    assert sum(bool(PYTHON.search(text)) for _, text in found) > 20
    left = [f"{at}: {said}" for at, text in found if PYTHON.search(said := for_r(text, "fit"))]
    assert not left, "\n".join(left)
