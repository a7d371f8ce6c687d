"""The site that `make docs` builds."""

import contextlib
import html
import inspect
import re
from pathlib import Path

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config

import treecorr_xr as tc
import treecorr_xr.r

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with contextlib.chdir(ROOT):  # The settings are strict, so a warning raises an error.
        build(load_config(site_dir=str(folder)))
    return folder


def text_of(page):
    article = re.search("<article.*</article>", page.read_text("utf-8"), re.DOTALL)[0]
    return html.unescape(re.sub("<[^>]*>", " ", article))


def public_names():
    stats = tc.from_parents([-1], {"x": [0.0]}).treecorr
    owners = {"tc": tc, "tc.theory": tc.theory, "tc.study": tc.study, "treecorr_xr.r": tc.r}
    for prefix, owner in (owners | {"ds.treecorr": stats, "ds.treecorr.plot": stats.plot}).items():
        for name in getattr(owner, "__all__", dir(owner)):
            if not name.startswith("_") and name not in ("theory", "study", "plot"):
                yield f"{prefix}.{name}", getattr(owner, name)


def test_every_public_name_has_a_page_with_its_whole_docstring(site):
    index, lost = (site / "reference/index.html").read_text("utf-8"), {}
    for name, value in public_names():
        assert f'href="{name}.html"' in index and value.__doc__, name
        text = text_of(site / f"reference/{name}.html")
        members = vars(value).items() if inspect.isclass(value) else ()
        wanted = [value.__doc__, *(member for member, _ in members if member[0] != "_")]
        if inspect.isroutine(value):
            wanted += inspect.signature(value).parameters
        words = set(re.findall(r"[A-Za-z_]{3,}", " ".join(wanted)))
        if missing := words - set(re.findall(r"[A-Za-z_]+", text)):
            lost[name] = missing
        assert "-----" not in text, f"{name} has a section that is not NumPy's"
    assert lost == {}


def test_a_method_is_shown_without_its_dataset(site):
    assert re.search(r"subtree\s*\(\s*root\b", text_of(site / "reference/ds.treecorr.subtree.html"))


def test_the_report_is_shown_with_its_class(site):
    text = text_of(site / "reference/ds.treecorr.report.html")
    assert all(name in text for name in ("Report", "table", "caveats", "methods", "to_html"))


def test_every_page_and_command_is_in_reach(site):
    home = (site / "index.html").read_text("utf-8")
    assert "rise and fall together" in text_of(site / "index.html")
    for page in (ROOT / "docs").glob("*.md"):
        assert f'href="{page.stem}.html" class="md-nav__link"' in home
    groups = re.findall(r"md-ellipsis\">\s*(Start|Guides|Methods|Reference)\s*<", home)
    assert list(dict.fromkeys(groups)) == ["Start", "Guides", "Methods", "Reference"]
    flags = text_of(site / "reference/command.html")
    assert all(flag in flags for flag in ("--no-division", "--append", "--trials", "--span"))


def test_nothing_is_loaded_from_another_host(site):
    loaded = r"""<(?:link|script|img|iframe)\b[^>]*\b(?:href|src)="([^"]*)|url\(["']?([^"')]*)"""
    found = {
        "".join(match)
        for file in (*site.rglob("*.html"), *site.rglob("*.css"))
        for match in re.findall(loaded, file.read_text("utf-8"))
    }
    assert found and [url for url in found if re.match(r"(\w+:)?//", url)] == []
