"""`info`, which shows how a file is read."""

import json
import math
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from .._model.schema import FIELDS, numeric_variables
from .._model.topology import locate
from . import inputs
from .flags import READING, Args, shared
from .subcommand import FILE, command

_BLOCK = 2**22
_LEFT_OUT = "_left_out"


@command(FILE, sections={"Main options": shared("--json")} | READING)
def info(args: Args) -> None:
    """Show how a file is read: its trees, variables and missing values."""
    facts = _facts(inputs.load(args))
    print(json.dumps(facts) if args.json else "\n".join(_lines(facts)))


def _facts(ds: xr.Dataset) -> dict[str, Any]:
    """Collect the counts and notes that `info` shows. A store is read chunk by chunk."""
    nodes, names = ds.sizes["node"], numeric_variables(ds)
    n_roots, inner = _links(ds)
    observations = nodes
    if "time" in ds.dims:
        observations = int(ds.variables["n_obs"].clip(max=ds.sizes["time"]).sum())
    labels = [name for name, v in ds.variables.items() if "node" in v.dims and name not in names]
    return {
        "trees": n_roots,
        "nodes": nodes,
        "tips": nodes - int(inner.sum()),
        "observations": observations,
        "generations": sorted(ds.variables["generation"].values.tolist()),
        "variables": {str(n): _variable(ds.variables[n], inner, observations) for n in names},
        "labels": [str(n) for n in labels if n not in FIELDS or n in ("name", "lineage")],
        "layout": ds.attrs.get("layout"),
        "columns_taken": ds.attrs.get("columns_taken"),
        "notes": ds.attrs.get("reading_notes", "").splitlines(),
        "left_out": {
            key.removesuffix(_LEFT_OUT): int(count)
            for key, count in ds.attrs.items()
            if key.endswith(_LEFT_OUT) and isinstance(count, Integral) and count
        },
    }


def _variable(values: xr.Variable, inner: xr.Variable, observations: int) -> dict[str, Any]:
    """Give the facts about one variable: its kind, dims and units, and how much is missing.

    `inner` marks the nodes with children, which do not count if none of them has a value.
    """
    present, series = abs(values) < np.inf, "time" in values.dims
    n_present = int(present.sum())
    tips_only = bool(not series and n_present and inner.any() and not (present & inner).any())
    places = observations if series else int((~inner).sum()) if tips_only else len(inner)
    further = {str(dim): n for dim, n in values.sizes.items() if dim not in ("node", "time")}
    size = places * math.prod(further.values())
    return {
        "series": series,
        "tips_only": tips_only,
        "dims": further,
        "units": str(values.attrs.get("units") or "") or None,
        "values": size,
        "missing": max(size - n_present, 0),
    }


def _links(ds: xr.Dataset) -> tuple[int, xr.Variable]:
    """Return the number of roots, and mark the nodes that have children."""
    parent, ids = ds.variables["parent"], ds.get_index("node")
    n_roots, has_children = 0, np.zeros(len(ids), bool)
    for start in range(0, len(ids), _BLOCK):
        positions = locate(ids, parent[start : start + _BLOCK].values)
        n_roots += int((positions < 0).sum())
        has_children[positions[positions >= 0]] = True
    return n_roots, xr.Variable("node", has_children)


def _lines(facts: dict[str, Any]) -> list[str]:
    """Format the facts about a dataset as the lines that `info` prints."""
    generations, variables = facts["generations"], facts["variables"]
    span = f" ({generations[0]} to {generations[-1]})" if generations else ""
    rows = {
        "layout": facts["layout"],
        "columns": facts["columns_taken"],
        **{name: str(facts[name]) for name in ("trees", "nodes")},
        "tips": any(variable["tips_only"] for variable in variables.values()) and facts["tips"],
        "observations": str(facts["observations"]),
        "generations": f"{len(generations)}{span}",
        "left out": ", ".join(f"{count} {what}" for what, count in facts["left_out"].items()),
        "labels": ", ".join(facts["labels"]) or "none",
    }
    lines = [f"{name + ':':14}{text}" for name, text in rows.items() if text]
    lines.append("variables:" if variables else "variables:    none")
    for name, about in variables.items():
        parts = ["series" if about["series"] else "per tip" if about["tips_only"] else "per node"]
        parts += [f"{size} along {dim}" for dim, size in about["dims"].items()]
        parts += [f"in {about['units']}"] if about["units"] else []
        parts.append(f"{about['missing']} of {about['values']} missing")
        lines.append(f"  {name:{max(map(len, variables))}}  {', '.join(parts)}")
    notes = [f"  {note}" for note in facts["notes"]]
    return [*lines, "notes:", *notes] if notes else lines
