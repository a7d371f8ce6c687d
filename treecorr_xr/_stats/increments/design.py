"""What `given=` names, as factors and covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import TreeDataError
from ..._typing import Array, Floats, Ints
from .forest import Forest
from .groups import number_labels
from .options import IncrementOptions
from .projection import crossed

PER_LAST_FRAME = 8
"""A generation gets a mean for one more of its cells' last frames per this many observations."""


@dataclass(frozen=True)
class Design:
    """What x and y merely share, by the name that it was given under."""

    factors: dict[str, Ints]  # a code per observation, -1 where it is unknown
    covariates: dict[str, Floats]  # each (batch or 1, observation), as measured

    def take(self, positions: Ints) -> "Design":
        """Keep some observations."""
        return Design(
            {name: codes[positions] for name, codes in self.factors.items()},
            {name: values[:, positions] for name, values in self.covariates.items()},
        )


def design_of(forest: Forest, options: IncrementOptions, previous: Ints | None = None) -> Design:
    """Give the design of each observation. `previous` links them, and is None for tip data."""
    factors = {}
    labels, numbers = forest.named("label"), forest.named("number")
    for name in options.given:
        if name in labels:
            factors[name] = number_labels(forest.observed(labels[name])[0])[0]
        elif name in numbers:
            continue
        elif previous is None:
            raise TreeDataError(
                f"given={name!r} does not apply to values on tips alone, which have no steps in "
                "time. Give a numeric variable or a label of the tips."
            )
        else:
            factors |= _ages(forest) if name == "age" else {name: _frames(forest, previous)}
    covariates = {name: forest.observed(v).astype(np.float64) for name, v in numbers.items()}
    return Design(factors, covariates)


def _ages(forest: Forest) -> dict[str, Ints]:
    """Give a code to each age in each generation, and to each number of frames that are left.

    A trend can follow the birth or lead up to the division, and x and y share both. Generations
    of a single cell share their codes.
    """
    columns = forest.columns
    if forest.times is None:
        node, age = np.arange(len(forest.ids)), columns["source_time"].astype(np.int64)
        cell = columns["source_node"]
    else:
        node, age = np.nonzero(forest.filled())
        cell = node
    left = pd.Series(age).groupby(cell).transform("max").to_numpy(np.int64) - age
    generation = columns["node_generation"].astype(np.int64)[node]
    group = columns["group"][node] + 1 if "group" in columns else 0 * node
    cohort = crossed(group, generation)
    several = np.bincount(cohort, _level_sizes(crossed(cohort, age)) > 1)[cohort] > 0
    band = np.where(several, generation + 1, 0)
    left = np.minimum(left, _level_sizes(crossed(group, band)) // PER_LAST_FRAME)
    return {"age": crossed(band, age), "age, from the end": crossed(band, left)}


def _level_sizes(codes: Ints) -> Ints:
    return np.bincount(codes)[codes]


def _frames(forest: Forest, previous: Ints) -> Ints:
    """Give one code to the steps that start at one time and end at one time."""
    clock: Array = forest.observed(forest.columns["clock"][None])[0]
    end = pd.factorize(clock, sort=True)[0]
    start = np.where(previous < 0, end, end.take(previous, mode="clip"))
    return np.where((start < 0) | (end < 0), -1, crossed(end + 1, start + 1))
