"""Fill in the template of the report's page, which has nothing to fetch."""

from functools import cache
from typing import Any

from .._errors import without_credentials
from .analysis import Analysis
from .answers import joined
from .figures import figures

MOST_CHECKED_GROUPS = 12


def document(analysis: Analysis, body: str) -> str:
    """Make a whole page of a fragment."""
    from markupsafe import Markup

    return str(_macros().document(_title(analysis), Markup(body)))


def fragment(analysis: Analysis, **parts: Any) -> str:
    """Give the part of the page that a notebook can show among other things."""
    parts |= {"figures": list(figures(analysis)), "checks": _checks(analysis)}
    return str(_macros().fragment(_title(analysis), **parts))


@cache
def _macros() -> Any:
    """Load the template, whose macros `document` and `fragment` give HTML."""
    from jinja2 import Environment, PackageLoader

    def finalize(value: object) -> object:
        return without_credentials(value) if type(value) is str else value

    loader = PackageLoader("treecorr_xr", "_report")
    environment = Environment(loader=loader, autoescape=True, trim_blocks=True, finalize=finalize)
    return environment.get_template("page.html").module


def _title(analysis: Analysis) -> str:
    return f"{joined([*map(str, analysis.names)])} along the tree"


def _checks(analysis: Analysis) -> list[tuple[str, list[str]]]:
    """Give the name and the texts of each row of `check`, which only the page shows."""
    fit = analysis.outcomes.get("rho")
    if fit is None or fit.result is None or fit.result["rho"].size > MOST_CHECKED_GROUPS:
        return []
    table = analysis.run(analysis.steps, "check", *analysis.names, **analysis.given_option).result
    if table is None:
        return []
    table = table.assign(found=table["found"].map({True: "found", False: "not found"}))
    labels = table.index.to_frame().astype(str).agg(": ".join, axis=1)
    return list(zip(labels, table.to_numpy().tolist(), strict=True))
