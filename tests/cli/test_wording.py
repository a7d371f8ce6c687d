"""The library's messages, as the command's users read them."""

import ast
import re
import shlex
from pathlib import Path

import click
import pytest

import treecorr_xr as tc
from treecorr_xr._cli import cli
from treecorr_xr._cli.flags import Args
from treecorr_xr._cli.wording import CommandLanguage
from treecorr_xr._messages import ANY, Call, Option, speaking

SOURCE = Path(tc.__file__).parent
PYTHON = re.compile(
    r"\b(?:ds|tc|xr|np|pd|treecorr)\.\w|\b(?:True|False|DataFrame|DataArray|coordinates?)\b"
    r"|[a-z,] None\b|[a-z]=(?:\S|$)|\b(?!save)[a-z_]+\((?:\)|['\"])"
    r"|\b(?:fit_trees|compare_groups)\b"
)
OUT_OF_REACH = re.compile(
    r"^(?:r|theory|_accessor|_messages)\.py|^_simulate/|^_plot/layout\.py"
    r"|^_model/(?:arguments|concat|construct|labelled|navigation|series_faults|transforms)\.py"
    r"|^_io/(?:trees/(?:ete|graphs|writing)|tables/export)\.py"
    r"|^_stats/(?:compare|fit_trees|angle/pairwise|increments/dataset)\.py"
)
"""No subcommand calls these, or only with arguments that it has built."""
PYTHON_ONLY = re.compile(
    r"storage_options|'lineages'|'from_(table|parents)'|'read_table'|keep_default_na|an AnnData"
    r"|rename_axis|Add yours with"
)
"""The same for single messages, about an object or an option that only Python can give."""


def language(line):
    name, *words = shlex.split(line)
    ctx = cli.commands[name].make_context(name, words, click.Context(cli))
    return CommandLanguage(ctx, Args(**{key: value or None for key, value in ctx.params.items()}))


@pytest.mark.parametrize(
    ("subcommand", "item", "spelt"),
    [
        ("angle", Option("noise", True), "--noise"),
        ("angle", Option("division", False), "--no-division"),
        ("angle", Option("chain", False), "no --chain"),
        ("angle", Option("no_parent", -1), "--no-parent -1"),
        ("angle", Option("given", ["age", "cell type"]), "--given age --given 'cell type'"),
        ("angle", Option("given", "$(x)"), "--given '$(x)'"),
        ("regress", Option("x", ["a", "-logp"]), "-x a -x -logp"),
        ("angle", Option("lineage", ["day", "well"]), "--lineage day,well"),
        ("angle", Option("errors", ("a", "b")), "--errors a b"),
        ("angle", Option("exclude", {"dead": 1}), "--exclude dead=1"),
        ("angle", Option("normalize", None), "--normalize none"),
        ("angle", Option("n_resamples"), "--resamples"),
        ("screen", Option("noise", True), "treecorr-xr angle --noise"),
        ("angle", Option("confidence", 0.9), "Python's confidence=0.9"),
        ("angle", Call("cycles", "last"), "--cycles last"),
        ("angle", Call("fit", model="paper"), "--fit --model paper"),
        ("screen", Call("fit"), "treecorr-xr angle --fit"),
        ("angle", Call("to_zarr", overwrite=True), "treecorr-xr convert --overwrite"),
        ("angle", Call("correlogram", span=[1, 4]), "treecorr-xr correlogram --span 1 4"),
        ("angle", Call("fit_trees"), "Python's fit_trees()"),
        ("info", Call("read", "a b.csv", node="id"), "--node id"),
    ],
)
def test_advice_is_spelt_for_the_running_subcommand(subcommand, item, spelt):
    with speaking(language(f"{subcommand} 'a b.csv'")):
        assert str(item) == spelt


@pytest.mark.parametrize(
    ("calls", "line"),
    [
        (
            [Call("test", "a", "b", seed=0, given=[], by=None, division=False)],
            "angle t.nwk -x a -y b --test --seed 0 --no-division",
        ),
        (
            [Call("cycles"), Call("regress", "b", ["a", ("a", "c d")])],
            "regress t.nwk --cycles -y b -x a 'a:c d'",
        ),
        ([Call("regress", "b", [])], "regress t.nwk -y b"),
        ([Call("cycles"), Call("relatives", "a")], "relatives t.nwk --cycles -x a"),
    ],
)
def test_a_statement_is_a_whole_command(calls, line):
    spelt = language("angle t.nwk --traits t.csv --fit").statement(*calls)
    assert spelt == f"treecorr-xr {line} --traits t.csv"


def calls_of(names, nodes):
    return [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") in names]


def reachable():
    """Give each file's nodes, without docstrings and what a `Phrase` says in other languages."""
    for path in sorted(SOURCE.rglob("*.py")):
        if OUT_OF_REACH.search(name := path.relative_to(SOURCE).as_posix()):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {part for n in nodes if isinstance(n, ast.JoinedStr) for part in n.values}
        for phrase in calls_of(["Phrase"], nodes):
            words = dict(zip(["python", "r", "command"], phrase.args, strict=False))
            words |= {keyword.arg: keyword.value for keyword in phrase.keywords}
            words.pop("command" if "command" in words else "python")
            skipped.update(node for other in words.values() for node in ast.walk(other))
        # Only Python can hand over an object of the wrong type.
        for node in calls_of(["TypeError"], nodes):
            skipped.update(ast.walk(node))
        yield name, [node for node in nodes if node not in skipped]


def text_of(part):
    if not isinstance(part, ast.Constant):
        return "1"
    return part.value if isinstance(part.value, str) else ""


def test_no_message_spells_python():
    """To mend a failure, put an `Option`, a `Call` or a `Phrase` in the message."""
    found = {
        f"{name}:{node.lineno}": text
        for name, nodes in reachable()
        for node in nodes[::-1]
        if isinstance(node, ast.JoinedStr | ast.Constant)
        for text in ["".join(map(text_of, getattr(node, "values", [node])))]
        if re.search(r"[a-z]{2} [a-z]+ [a-z]{2}", text)
    }
    assert len(found) > 200
    left = [f"{at}: {text}" for at, text in found.items() if PYTHON.search(text)]
    left = [text for text in left if not PYTHON_ONLY.search(text)]
    assert not left, "\n".join(left)


def item_of(node):
    """Build the `Option` or `Call` that the source makes, as far as it is written out."""
    name, *rest = (own.value if isinstance(own, ast.Constant) else ANY for own in node.args)
    if name is not ANY:
        return Option(name, *rest) if node.func.id == "Option" else Call(name, *rest)


def test_no_message_advises_what_the_command_cannot_do():
    """To mend a failure, ask whether it is `offered`, or give a `Phrase` for the command."""
    words, left, count = language("angle a.csv"), [], 0
    for name, nodes in reachable():
        asking = {
            inner
            for node in nodes
            if isinstance(node, ast.FunctionDef) and ".offered" in ast.unparse(node)
            for inner in ast.walk(node)
        }
        for node in calls_of(["Option", "Call"], nodes):
            if node not in asking and (item := item_of(node)):
                with speaking(words):
                    count += 1
                    if "Python's" in str(item) and not PYTHON_ONLY.search(ast.unparse(node)):
                        left.append(f"{name}:{node.lineno}: {ast.unparse(node)}")
    assert count > 50
    assert not left, "\n".join(left)
