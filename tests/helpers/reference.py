"""The statistic as its definition reads: dicts, loops, a sort and an arctangent for every point."""

import math
from collections import defaultdict
from fractions import Fraction

import numpy as np


def steps(ds, x="x", y="y", increments="difference", division=True, group=None):
    """List (generation, dx, dy, dt) for every increment, usable or not."""
    ids = ds.node.values.tolist()
    parent = dict(zip(ids, ds.parent.values.tolist(), strict=True))
    generation = dict(zip(ids, ds.node_generation.values.tolist(), strict=True))
    counted = set(np.atleast_1d(ds.generation.values).tolist())
    xs, ys = (ds[name].transpose("node", ...).values for name in (x, y))
    clock = ds.clock.values if "clock" in ds.coords else np.zeros(xs.shape)
    series = {}
    for k, node in enumerate(ids):
        if xs.ndim == 2:
            kept = [j for j, t in enumerate(ds.time.values) if t < ds.n_obs.values[k]]
            series[node] = [np.array([xs[k, j], ys[k, j], clock[k, j]]) for j in kept]
        else:
            series[node] = [np.array([xs[k], ys[k], clock[k]])]
    found = []
    for k, node in enumerate(ids):
        if generation[node] not in counted or (group is not None and not group[k]):
            continue
        for j, now in enumerate(series[node]):
            if j == 0 and not division:
                continue
            if increments == "raw":
                found.append((generation[node], now[0], now[1], math.nan))
                continue
            if j == 0 and parent[node] not in series:
                continue
            before = series[node][j - 1] if j else [np.full(3, np.nan), *series[parent[node]]][-1]
            with np.errstate(all="ignore"):
                change = now / before if increments == "ratio" else now - before
            if not np.isfinite([*now[:2], *before[:2]]).all():
                change = np.full(3, np.nan)
            dt = now[2] - before[2]
            if "clock" not in ds.coords and "branch_length" in ds.coords:
                dt = ds.branch_length.values[k]
            found.append((generation[node], change[0], change[1], dt))
    return found


def centre(i, centres="tables", alpha=0.05, tau=0.1, sigma=1.0):
    if isinstance(centres, dict):
        return centres[i]
    value = -2 * math.log(alpha) * sigma**2 + tau * sum(1 / j for j in range(1, i + 1))
    return math.sqrt(value) if centres == "equation" else value


def width(points, alpha=0.05, summary="mean"):
    z = np.array([complex(*point) for point in points])
    angles = sorted(np.degrees(np.angle(z * np.conj(z.mean()))))
    n = len(angles)
    m = math.floor(Fraction(str(alpha)) * n) + 1
    widths = [angles[j + n - m] - angles[j] for j in range(m)]
    return {"mean": np.mean, "median": np.median, "min": np.min}[summary](widths)


def delta_theta(
    ds,
    *,
    alpha=0.05,
    tau=0.1,
    sigma=1.0,
    centres="tables",
    normalize="generation",
    brownian=False,
    sign=1,
    summary="mean",
    outside="keep",
    **how,
):
    """Give (angle, n_used, n_dropped)."""
    found = steps(ds, **how)
    together = defaultdict(list)
    for step in found:
        if np.isfinite(step[1:3]).all() and (not brownian or step[3] > 0):
            together[step[0] if normalize == "generation" else None].append(step)
    placed = []
    for members in together.values():
        table = np.array(members)
        d, dt = table[:, 1:3], table[:, 3:]
        if brownian:
            d = (d - d.sum(0) / dt.sum() * dt) / np.sqrt(dt)
        if normalize is not None:
            if len(d) < 2 or (d.std(0) < 1e-12).any():
                continue
            d = sigma * (d - d.mean(0)) / d.std(0)
        for (i, *_), (a, b) in zip(members, d, strict=True):
            placed.append((a, b, centre(i, centres, alpha, tau, sigma) if normalize else 0))
    if sign == "auto" and len(placed) > 1:
        sign = -1 if np.cov(np.array(placed)[:, :2].T)[0, 1] < 0 else 1
    points = [(a + c, (-b if sign == -1 else b) + c) for a, b, c in placed]
    if outside == "drop":
        points = [(a, b) for a, b in points if a > 0 and b > 0]
    if len(points) < 2:
        return math.nan, 0, len(found)
    return width(points, alpha, summary), len(points), len(found) - len(points)


def contrasts(parent, length, values):
    """Give the contrasts of a forest by recursion, joining a polytomy's last sisters first."""
    children = defaultdict(list)
    for node, above in enumerate(parent):
        children[above].append(node)
    found = []

    def visit(node):
        if not children[node]:
            return (values[node], length[node]) if np.isfinite(values[node]).all() else None
        below = [state for child in reversed(children[node]) if (state := visit(child))]
        if not below:
            return None
        value, variance = below[0]
        for other, v in below[1:]:
            found.append((other - value) / math.sqrt(v + variance))
            value = (value * v + other * variance) / (v + variance)
            variance = v * variance / (v + variance)
        return value, variance + length[node]

    for root in children[-1]:
        visit(root)
    return np.array(found)


def contrast_angle(found):
    z = found / np.sqrt((found**2).mean(0))
    return width([*(centre(1) + z), *(centre(1) - z)])


def residuals(ds, given, *, normalize="generation", brownian=False, **how):
    """Give the generation of each increment of a movie that is used, its residuals in x and y,
    and the rank of the design, by dense least squares."""
    given = [given] if isinstance(given, str) else given

    def of(values, increments="raw"):
        """Give, for each increment, a variable's value where it ends, or its change."""
        own = ds.assign(it=values.broadcast_like(ds.x).transpose(*ds.x.dims).astype(float))
        return np.array(steps(own, "it", "it", **how | {"increments": increments}))[:, 1]

    def at_ends(values):
        found = of(values)
        return found if how.get("increments") == "raw" else found[of(0 * ds.time + 1 * starts) == 0]

    starts = (ds.parent < 0) & (ds.time == 0)
    found = np.array(steps(ds, **how))
    generation, d, root = found[:, 0], found[:, 1:3], np.sqrt(found[:, 3:] if brownian else 1)
    root = root + np.zeros((len(d), 1))
    factors, columns = [generation * (normalize == "generation")], [np.zeros(len(d))]
    for name in given:
        if name == "age":
            members = how.get("group", slice(None))
            counted, n_obs = ds.node_generation.values[members], ds.n_obs.values[members]
            several = np.flatnonzero(np.bincount(counted) > 1)
            band, bands = (np.isin(i, several) * (i + 1) for i in (generation, counted))
            reach = [n_obs[bands == own].sum() // 8 for own in band]
            factors.append(1000 * band + at_ends(ds.time))
            factors.append(1000 * band + np.minimum(at_ends(ds.n_obs - 1 - ds.time), reach))
        elif name == "clock":
            factors.append(at_ends(ds.clock) + 1e6 * of(ds.clock, "difference"))
        elif ds[name].dtype.kind == "f":
            columns.append(of(ds[name], how.get("increments", "difference")))
        else:
            codes = ds[name].copy(data=np.unique(ds[name], return_inverse=True)[1])
            factors.append(at_ends(codes.where(ds[name] != "")))
    used = np.isfinite(np.column_stack([d / root, *factors, *columns])).all(1)
    while alone := [k for k in np.flatnonzero(used) for f in factors if sum(f[used] == f[k]) < 2]:
        used[alone] = False
    means = [(f[:, None] == np.unique(f[used])) * root for f in factors]
    design = np.column_stack([*means, np.transpose(columns) / root])[used]
    d = (d / root)[used]
    slopes, _, rank, _ = np.linalg.lstsq(design, d, rcond=1e-10)
    return generation[used].astype(int), d - design @ slopes, rank


def given_angle(ds, given, **options):
    """Give the angle of `residuals`, and their number."""
    generation, d, _ = residuals(ds, given, **options)
    together = generation * (options.get("normalize", "generation") == "generation")
    points = []
    for key in np.unique(together):
        own = d[together == key]
        if (own.std(0) > 1e-9).all():
            centres = [[centre(i)] for i in generation[together == key]]
            points += [*((own - own.mean(0)) / own.std(0) + centres)]
    return width(points), len(points)


def departures(parent, length, values):
    """Give each child's standardised departure from its family's mean; of two children, one."""
    children = defaultdict(list)
    for node, above in enumerate(parent):
        children[above].append(node)
    found = []

    def members(node):
        for child in children[node]:
            if children[child] and length[child] == 0:
                yield from members(child)
            elif state := visit(child):
                yield state

    def visit(node):
        if not children[node]:
            return (values[node], length[node]) if np.isfinite(values[node]).all() else None
        if not (below := list(members(node))):
            return None
        variance = 1 / sum(1 / v for _, v in below)
        mean = variance * sum(value / v for value, v in below)
        counted = below if len(below) > 2 else below[1:]
        found.extend((value - mean) / math.sqrt(v - variance) for value, v in counted)
        return mean, variance + length[node]

    for root in children[-1]:
        visit(root)
    return np.array(found)
