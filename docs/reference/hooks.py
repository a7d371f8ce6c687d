"""MkDocs hooks: the README as the home page, a page for each public name, and the navigation.

Nothing here lists pages or names. The pages follow the README's table, and the names the package.
"""

import contextlib
import inspect
import io
import re
from pathlib import Path

from mkdocs.structure.files import File

import r_bridge
import treecorr_xr as tc
from treecorr_xr._accessor import PlotAccessor, TreeCorrAccessor
from treecorr_xr._cli import main

README = Path(__file__).parents[2] / "README.md"
OWNERS = {
    "tc": tc,
    "ds.treecorr": TreeCorrAccessor,
    "ds.treecorr.plot": PlotAccessor,
    "tc.theory": tc.theory,
    "tc.study": tc.study,
    "r_bridge": r_bridge,
}
INTRODUCTION = """# Reference

`tc` is `import treecorr_xr as tc`, and `ds` is a tree-shaped `xarray.Dataset`. The flags of the
command are under [treecorr-xr](command.md). In R, `help(package = "treecorrxr")` lists the
functions.
"""


def members(owner):
    """Give the public functions and classes of a module or an accessor, by name."""
    names = owner.__all__ if inspect.ismodule(owner) else vars(owner)
    found = {name: getattr(owner, name) for name in names if not name.startswith("_")}
    return {name: value for name, value in found.items() if callable(value)}


def entry(title, value):
    """Give the page of one name. mkdocstrings looks a name up where it is defined."""
    return f"::: {value.__module__}.{value.__qualname__}\n    options:\n      heading: {title}\n"


def index():
    lines = [INTRODUCTION]
    for prefix, owner in OWNERS.items():
        lines += [f"## {prefix}", "", "| name | what it does |", "| --- | --- |"]
        for name, value in members(owner).items():
            summary = " ".join(inspect.getdoc(value).partition("\n\n")[0].split())
            lines.append(f"| [`{name}`]({prefix}.{name}.md) | {summary} |")
        lines.append("")
    return "\n".join(lines)


def command_help():
    def shown(*args):
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([*args, "--help"])
        return f"```text\n{out.getvalue()}```\n"

    top = shown()
    commands = re.findall(r"^    (\w+) ", top, re.MULTILINE)
    return "\n".join(["# treecorr-xr\n", top, *(f"## {c}\n\n{shown(c)}" for c in commands)])


def on_files(files, config):
    readme = README.read_text("utf-8")
    titles = re.findall(r"^\| \[([^]]+)\]\(docs/([^)#]+)\)", readme, re.MULTILINE)
    listed = {page: {title: page} for title, page in titles}
    others = [file.src_uri for file in files.documentation_pages() if file.src_uri not in listed]
    pages = {
        "index.md": readme.replace("](docs/", "]("),
        "reference/index.md": index(),
        "reference/command.md": command_help(),
    }
    reference = ["reference/index.md"]
    for prefix, owner in OWNERS.items():
        reference.append({prefix: (section := [])})
        for name, value in members(owner).items():
            pages[page := f"reference/{prefix}.{name}.md"] = entry(f"{prefix}.{name}", value)
            section.append({name: page})
    reference.append({"treecorr-xr": "reference/command.md"})
    config.nav = [{"Home": "index.md"}, *listed.values(), *others, {"Reference": reference}]
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md")
