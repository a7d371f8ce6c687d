"""The example files: a simulated movie and a simulated phylogeny.

They are drawn with `random.random` alone, whose stream Python promises never to change.
"""

import itertools
import math
import os
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist

Normal = Callable[[], float]

_RHO = 0.7
_FOUNDERS, _FRAMES = 6, 90
_STEP, _NOISE = 8.0, 12.0
_SPECIES, _HEIGHT = 80, 50.0


def write_examples(folder: str | os.PathLike[str] = ".") -> list[Path]:
    """Write a simulated movie and a simulated phylogeny, whose true correlations are known.

    The files are the same on every machine. `treecorr-xr examples` does the same.

    Parameters
    ----------
    folder
        Where to write. It is made if need be. A different file of the same name is never replaced.

    Returns
    -------
    list of Path
        `movie.csv`, `species.nwk` and `species.csv`.

    Notes
    -----
    **`movie.csv`** follows 6 cells and their descendants for 90 frames, with a row for each `cell`
    and `frame`. A founder's `mother` is 0. The movie starts and ends in the middle of cell cycles.

    | column | truth |
    | --- | --- |
    | `green`, `red` | Walks whose steps correlate at **ρ = 0.7** in every generation, seen through independent noise 1.5 times as large as a step. No trend with age. |
    | `area` | Grows, fastest after birth, and halves at a division. A cell divides when it has added about 200, whatever its size at birth. |
    | `blue` | A noisy walk, **independent** of all the others. It drops at a division and recovers, so it shares a trend with age with `area`. |

    **`species.nwk`** is a tree of 80 living species, 50 million years deep. `species.csv` has a row
    for each `species`. Its traits are Brownian motions, measured without error.

    | column | truth |
    | --- | --- |
    | `log_mass`, `log_range` | Correlate at **ρ = 0.7**. |
    | `log_brain` | Correlates with `log_mass` at 0.9, and with `log_range` only through it: at 0.63, or **0 given `log_mass`**. |
    | `log_song` | **Independent** of all the others. |

    Examples
    --------
    >>> import tempfile, treecorr_xr as tc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table, tree, traits = tc.write_examples(folder)
    ...     movie = tc.read(table, node="cell", parent="mother", time="frame")
    ...     species = tc.read(tree, traits=traits)
    >>> list(movie.data_vars)
    ['area', 'green', 'red', 'blue']
    """  # noqa: E501
    folder = Path(folder).expanduser()
    texts = movie(random.Random(1)), *phylogeny(random.Random(1))
    names = "movie.csv", "species.nwk", "species.csv"
    files = {folder / name: text.encode() for name, text in zip(names, texts, strict=True)}
    for path, data in files.items():
        if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == data):
            raise FileExistsError(
                f"{path} exists and is not the example, so nothing was written. "
                "Name another folder."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for path, data in files.items():
        if not path.exists():
            path.write_bytes(data)
    return list(files)


def _normals(rng: random.Random) -> Normal:
    """Give a function that draws standard normals from a generator."""
    return lambda: NormalDist().inv_cdf(rng.random())


def _with(first: float, rho: float, normal: Normal) -> float:
    """Draw a standard normal that correlates at `rho` with the standard normal `first`."""
    return rho * first + math.sqrt(1 - rho * rho) * normal()


@dataclass
class _Cell:
    """A cell's true state."""

    id: int
    mother: int
    area: float
    divides_at: float
    green: float
    red: float
    blue: float
    age: int = 0

    def walk(self, normal: Normal) -> None:
        self.green += _STEP * (step := normal())
        self.red += _STEP * _with(step, _RHO, normal)
        self.blue += _STEP * normal()

    def grow(self, normal: Normal) -> None:
        self.area *= math.exp(0.025 + 0.06 * math.exp(-self.age / 3) + 0.01 * normal())
        self.age += 1

    def daughters(self, ids: Iterator[int], normal: Normal) -> list["_Cell"]:
        """Give two newborn cells that share the area about equally, and inherit the signals."""
        share = 0.5 + 0.015 * normal()
        areas = self.area * share, self.area * (1 - share)
        return [
            replace(
                self, id=next(ids), mother=self.id, age=0, area=a, divides_at=a + _added(normal)
            )
            for a in areas
        ]

    def seen(self, normal: Normal) -> list[float]:
        """Give the cell's area, green, red and blue as measured, with noise."""
        reporters = self.green, self.red, self.blue - 150 * math.exp(-self.age / 3)
        return [self.area * (1 + 0.01 * normal()), *(r + _NOISE * normal() for r in reporters)]


def _added(normal: Normal) -> float:
    """Draw the area that a cell adds before it divides."""
    return 200 * math.exp(0.15 * normal())


def movie(rng: random.Random) -> str:
    """Simulate a movie of dividing cells, and give the text of `movie.csv`."""
    normal, ids, cells = _normals(rng), itertools.count(1), []
    for _ in range(_FOUNDERS):
        area = 200 + 20 * normal()
        divides_at = area + _added(normal)
        green, red, blue = (level + 40 * normal() for level in (600, 500, 700))
        cells.append(founder := _Cell(next(ids), 0, area, divides_at, green, red, blue))
        for _ in range(2 + int(12 * rng.random())):  # It was born before the movie began.
            founder.grow(normal)
    lines = ["cell,mother,frame,area,green,red,blue"]
    for frame in range(_FRAMES):
        following = []
        for cell in cells:
            values = ",".join(f"{value:.1f}" for value in cell.seen(normal))
            lines.append(f"{cell.id},{cell.mother},{frame},{values}")
            cell.grow(normal)
            following += cell.daughters(ids, normal) if cell.area > cell.divides_at else [cell]
        for cell in (cells := following):
            cell.walk(normal)
    return "\n".join(lines) + "\n"


def phylogeny(rng: random.Random) -> tuple[str, str]:
    """Simulate a pure-birth tree with traits, and give its Newick text and its tips' CSV text."""
    normal = _normals(rng)
    children, ends, living, now = {0: (1, 2)}, {0: 0.0}, [1, 2], 0.0
    while True:
        now -= math.log(1 - rng.random()) / len(living)
        if len(living) == _SPECIES:
            break
        node, first = living.pop(int(rng.random() * len(living))), 2 * len(children) + 1
        children[node], ends[node] = (first, first + 1), now
        living += children[node]
    # Rounding the dates, not the lengths, keeps the tips level.
    dates = {node: round(end / now * _HEIGHT, 4) for node, end in ends.items()}
    rows = ["species,log_mass,log_range,log_brain,log_song"]

    def clade(node: int, start: float, traits: list[float]) -> str:
        """Evolve the traits down a branch, record its tips' rows, and give its Newick."""
        length, mass = dates.get(node, _HEIGHT) - start, normal()
        steps = 0.25 * mass, 0.3 * _with(mass, _RHO, normal), 0.2 * _with(mass, 0.9, normal)
        traits = [
            trait + math.sqrt(length) * step
            for trait, step in zip(traits, (*steps, 0.1 * normal()), strict=True)
        ]
        if node in children:
            label = "(" + ",".join(clade(c, dates[node], traits) for c in children[node]) + ")"
        else:
            label = f"species_{len(rows):02}"
            rows.append(",".join([label, *(f"{trait:.4f}" for trait in traits)]))
        return f"{label}:{length:.4f}" if node else f"{label};\n"

    return clade(0, 0.0, [6.0, 3.0, 2.0, 1.0]), "\n".join(rows) + "\n"
