"""`compare_groups`: which of two groups on one tree is more strongly correlated."""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, listing, nearest
from ..._model.topology import parent_positions
from ..._typing import Bools
from ..increments.forest import choose_pair
from ..increments.groups import label_variable, number_labels, own_order
from ..increments.options import WedgeKeywords
from ..inference.fit import Errors, Interval, Sharing
from ..rho.damping import Damping
from .compare import compare
from .faults import warn_of_faults

_SIDE = "_compared"


def compare_groups(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    by: Hashable,
    groups: Sequence[Any] | None = None,
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
    confidence: float = 0.95,
    interval: Interval = "robust",
    normalize: Sharing = "generation",
    **options: Unpack[WedgeKeywords],
) -> xr.Dataset:
    """Test whether x and y have the same ρ in two groups of one dataset.

    The groups are those of `fit(by=)`: an increment belongs to the node that it ends in, and
    on tips each group has the tree pruned to its own. They are taken to be independent. Where they
    are mingled on the tree they share branches, and the test errs on the side of caution. A single
    result warns of whatever `check` finds in either group.

    Parameters
    ----------
    by
        A coordinate with one label per node. Nodes without a label are in neither group.
    groups
        The labels of a and of b. They may be left out if there are just two, which are then sorted.
    x, y, damping, noise, errors, confidence, interval, normalize, **options
        As for `compare`.

    Returns
    -------
    Dataset
        What `compare` gives, with the labels in the attributes `group_a` and `group_b`.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.concat([tc.simulate(0.95, seed=1), tc.simulate(0.3, seed=2)], ["fed", "starved"])
    >>> result = ds.treecorr.compare_groups(by="lineage")
    >>> result.group_a, bool(result.ci_low > 0)
    ('fed', True)
    """
    codes, found = number_labels(label_variable(ds, by).values)
    labels = found.tolist()
    if groups is None and len(labels) != 2:
        remedy = "Name two with groups=." if len(labels) > 2 else "Two are needed."
        raise TreeDataError(f"{by!r} has {len(labels):,} labels ({listing(labels)}). {remedy}")
    groups = found[own_order(ds, by, found)].tolist() if groups is None else groups
    if isinstance(groups, str) or not np.iterable(groups) or len(groups) != 2:
        raise ValueError(f"groups needs two labels of {by!r}, not {groups!r}.")
    for label in groups:
        if label not in labels:
            raise TreeDataError(f"No node has {by!r} = {label!r}. {nearest(label, labels)}")
    first, second = map(labels.index, groups)
    if first == second:
        raise ValueError(f"groups needs two different labels, not {groups!r}.")
    # Each side keeps the whole tree, since its increments may start in the other group.
    a, b = (
        ds.assign_coords({_SIDE: ("node", np.where(codes == code, 0, np.nan))})
        for code in (first, second)
    )
    x, y = choose_pair(ds, x, y)
    model: dict[str, Any] = {"damping": damping, "noise": noise, "errors": errors}
    model |= {"normalize": normalize, **options}
    result = compare(a, b, x, y, by=_SIDE, confidence=confidence, interval=interval, **model)
    result = result.squeeze(_SIDE).drop_vars(_SIDE)
    for side, code in (("a", first), ("b", second)):
        if result[f"rho_{side}"].isnull().all():
            raise TreeDataError(
                f"The group {labels[code]!r} has too few values to fit, or they do not vary."
            )
        if not result.dims:
            own = _only(ds, (x, y), codes == code)
            warn_of_faults(own, x, y, f"Group {labels[code]!r}", model)
    return result.assign_attrs(group_a=str(labels[first]), group_b=str(labels[second]))


def _only(ds: xr.Dataset, names: Sequence[Hashable], inside: Bools) -> xr.Dataset:
    """Keep the values of a group, and those of the parents at which its increments start."""
    kept, parent = inside.copy(), parent_positions(ds)
    if "time" not in ds.variables[names[0]].dims:
        kept[parent[inside & (parent >= 0)]] = True
    return ds.assign({name: ds[name].where(xr.Variable("node", kept)) for name in names})
