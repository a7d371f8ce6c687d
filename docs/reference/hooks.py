"""MkDocs hooks: the README as the home page, a page for each public name, and the navigation.

Nothing here lists pages or names. The pages follow the README's table, and the names the package.
"""

import contextlib
import inspect
import io
import re
from pathlib import Path

from mkdocs.structure.files import File

import treecorr_xr as tc
import treecorr_xr.r
from treecorr_xr._accessor import PlotAccessor, TreeCorrAccessor
from treecorr_xr._cli import main
from treecorr_xr._report import Report

README = Path(__file__).parents[2] / "README.md"
OWNERS = {
    "tc": tc,
    "ds.treecorr": TreeCorrAccessor,
    "ds.treecorr.plot": PlotAccessor,
    "tc.theory": tc.theory,
    "tc.study": tc.study,
    "treecorr_xr.r": treecorr_xr.r,
}
INTRODUCTION = """# Public names

`tc` is `import treecorr_xr as tc`, and `ds` is a tree-shaped `xarray.Dataset`. The flags of the
command are under [treecorr-xr](command.md). In R, `help(package = "treecorrxr")` lists the
functions.
"""


def members(owner):
    """Give the public functions and classes of a module or an accessor, by name."""
    names = owner.__all__ if inspect.ismodule(owner) else vars(owner)
    found = {name: getattr(owner, name) for name in names if not name.startswith("_")}
    return {name: value for name, value in found.items() if callable(value)}


def entry(title, value, level=1):
    """Give the page of one name. mkdocstrings looks a name up where it is defined."""
    module = value.__module__
    options = f"{{heading: {title}, heading_level: {level}}}"
    return f"::: {module}.{value.__qualname__}\n    options: {options}\n"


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
    commands = re.findall(r"^  (\w+)  ", top.partition("Commands:")[2], re.MULTILINE)
    return "\n".join(["# treecorr-xr\n", top, *(f"## {c}\n\n{shown(c)}" for c in commands)])


def grouped_pages(readme):
    """Read the README's table, in which the first page of each group names it."""
    groups = {}
    row = r"^\| *(\w*) *\| \[([^]]+)\]\(docs/([^)#]+)\)"
    for group, title, page in re.findall(row, readme, re.MULTILINE):
        groups.setdefault(group or list(groups)[-1], []).append({title: page})
    return groups


def on_files(files, config):
    readme = README.read_text("utf-8")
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
    pages["reference/ds.treecorr.report.md"] += "\n" + entry("Report", Report, level=2)
    reference.append({"treecorr-xr": "reference/command.md"})
    groups = grouped_pages(readme)
    groups["Start"].insert(0, {"Home": "index.md"})
    groups["Reference"].append({"Public names": reference})
    config.nav = [{group: own} for group, own in groups.items()]
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md")
