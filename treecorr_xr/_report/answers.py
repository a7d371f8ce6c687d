"""Turn the results into a report's rows. Every verdict follows from an interval or a p-value."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import xarray as xr

from .._errors import without_credentials
from .._messages import language
from .analysis import CLEAR_NOISE, LEVEL, Analysis, Outcome

WEAK, MODERATE, STRONG = 0.1, 0.3, 0.6
"""The sizes from which a correlation has these names."""

HOW_STRONGLY = "weakly", "moderately", "strongly"
HOW_MUCH = "little", "some", "much"

WIDEST_NOISE_FREE = 1.0
"""An interval of the noise-free ρ that is this wide says too little to be shown."""


class Estimate(NamedTuple):
    """A number with its 95% interval and its p-value. Any of them may be NaN."""

    value: float
    low: float
    high: float
    pvalue: float

    @classmethod
    def of(cls, result: xr.Dataset, name: str, prefix: str = "ci") -> "Estimate":
        """Read the scalar `name` of a result, with the interval `prefix`_low to `prefix`_high."""
        pvalue = "pvalue" if prefix == "ci" else None
        keys = name, f"{prefix}_low", f"{prefix}_high", pvalue
        return cls(*(float(result.get(key, math.nan)) for key in keys))

    @property
    def sign(self) -> int:
        """1 or -1 if the interval lies above or below 0 and no p-value disagrees, and else 0."""
        return 0 if self.pvalue > LEVEL else (self.low > 0) - (self.high < 0)

    def text(self, form: Callable[[float], str] = "{:z.2f}".format) -> str:
        """Write the number, its interval and any p-value."""
        interval = f"{form(self.value)} ({form(self.low)} to {form(self.high)})"
        return interval if math.isnan(self.pvalue) else f"{interval}; {_p(self.pvalue)}"


class Answer(NamedTuple):
    """One question's answer, for one group or for all the data."""

    row: str
    group: Hashable
    question: str
    call: str
    estimate: float
    ci_low: float
    ci_high: float
    pvalue: float
    verdict: str
    figures: str  # the numbers in words; empty if there is no answer
    sign: int  # of the relation that the data show, or 0


Reading = tuple[Estimate, str, str, int]
"""An estimate, the verdict, the figures and the sign."""

Reader = Callable[[xr.Dataset], Reading | str | None]
"""Gives a reading or else, if it knows that, why there is none."""


def answers(analysis: Analysis) -> list[Answer]:
    """Give each row's answer for each group."""
    found: list[Answer] = []
    reasons: set[str] = set()
    for row, question, outcome, read in _questions(analysis):
        call = without_credentials(language().statement(*outcome.calls))
        for group, part in _groups(outcome.result, analysis.by).items():
            reading = None if part is None else read(part)
            if reading is None or isinstance(reading, str) or math.isnan(reading[0].value):
                usual = "There are too few values, or they do not vary."
                reason = reading if isinstance(reading, str) else outcome.reason or usual
                if part is not None and outcome.warnings:
                    reason = "See the caveats."
                verdict = f"The data cannot tell. {'See above.' if reason in reasons else reason}"
                reading = Estimate(*[math.nan] * 4), verdict, "", 0
                reasons.add(outcome.reason)
            found.append(Answer(row, group, question, call, *reading[0], *reading[1:]))
    fits = {answer.group: answer for answer in found if answer.row == "rho"}
    return [
        _reconciled(answer, fits.get(answer.group)) if answer.row == "angle" else answer
        for answer in found
        if answer.row != "rho_noise_free" or answer.figures
    ]


def _questions(analysis: Analysis) -> Iterator[tuple[str, str, Outcome, Reader]]:
    """Yield (row name, question, outcome, reader) for each row of the report.

    An example is ("rho", "How strongly?", the outcome of `fit`, `_rho`). The reader turns one
    group's result into a `Reading`.
    """
    x, y, outcomes = analysis.x, analysis.y, analysis.outcomes
    read: Reader
    for row, question, read in (
        ("angle", "Do they change together?", partial(_angle, y=y)),
        ("rho", "How strongly?" if "angle" in outcomes else "How strongly are they related?", _rho),
        ("rho_noise_free", "And with the noise taken out?", _noise_free_rho),
    ):
        if row in outcomes:
            yield row, question, outcomes[row], read
    if "slope" in outcomes:
        yield from _slope_questions(analysis)
    for letter, name in zip("xy", analysis.names, strict=False):
        if (outcome := outcomes.get(row := f"memory_{letter}")) is None:
            continue
        question = f"How much of {name} is inherited{_at_equal(analysis)}?"
        if analysis.on_tips:
            yield row, question, outcome, _pagel_lambda
            continue
        yield row, question, outcome, partial(_relatives, relation="mother-daughter")
        for kin in ("sisters", "cousins"):
            if outcome.result and outcome.result["n"].sel(relation=kin).any():  # Chains have none.
                read = partial(_relatives, relation=kin)
                question = f"Are {kin} alike in {name}{_at_equal(analysis)}?"
                yield f"{kin}_{letter}", question, outcome, read
    if y is None and "trend_x" in outcomes:
        unit, cells = "generation", analysis.cells.result
        if analysis.time == "birth_time":
            stated = cells["birth_time"].attrs if cells and "birth_time" in cells else {}
            unit = f"{stated.get('units', 'unit')} of the time of birth"
        verdicts = "No sign of a steady rise or fall.", "Yes, it rises.", "Yes, it falls."
        read = partial(_slope, term=1, label=f"per {unit}", verdicts=verdicts)
        yield "trend", f"Does {_response(analysis, x)} drift over time?", outcomes["trend_x"], read


def _slope_questions(analysis: Analysis) -> Iterator[tuple[str, str, Outcome, Reader]]:
    """Yield the rows about the regression of y on x, in the form of `_questions`.

    A numeric x has one row. A factor has one for each level against the first, and with more than
    two levels a joint test.
    """
    x, y, outcome = analysis.x, _response(analysis, analysis.y), analysis.outcomes["slope"]
    verdicts = "No sign of it.", "Yes.", "No, it is lower."
    equal = _at_equal(analysis)
    if x not in analysis.levels or analysis.ds.variables[x].dtype.kind in "iuf":
        read = partial(_slope, term=1, label=f"per unit of {x}{equal}", verdicts=verdicts)
        yield "slope", f"Is {y} higher where {x} is?", outcome, read
        return
    levels = analysis.levels[x]
    if (result := outcome.result) is not None:  # A level without a complete row has no term.
        terms, first = result.indexes["term"], result.attrs["reference"]
        levels = [v for v in levels if f"{x}[{v}]" in terms or first.startswith(f"{x}[{v}]")]
    reference, *others = levels
    if len(others) > 1:
        yield "difference", f"Does {y} differ between the levels of {x}?", outcome, _difference
    for term, level in enumerate(others, 1):
        label = f"from {reference} to {level}{equal}"
        read = partial(_slope, term=term, label=label, verdicts=verdicts)
        yield "slope", f"Is {y} higher where {x} is {level} than {reference}?", outcome, read


def _at_equal(analysis: Analysis) -> str:
    """Give the clause that names the covariates, as in ", at equal size", or "" for none."""
    return f", at equal {joined(analysis.covariates)}" if analysis.covariates else ""


def _response(analysis: Analysis, name: Hashable) -> str:
    """Word a variable as the response of a regression."""
    levels = analysis.levels.get(name)
    return f"the chance that {name} is {levels[1]}" if levels else str(name)


def _groups(result: xr.Dataset | None, by: Hashable | None) -> dict[Hashable, xr.Dataset | None]:
    """Split a result by group. The key None stands for all the data."""
    if result is None or by is None:
        return {None: result}
    return {label: result.isel({by: k}) for k, label in enumerate(result.indexes[by].tolist())}


def _reconciled(angle: Answer, rho: Answer | None) -> Answer:
    """Give the angle's answer, with a more cautious verdict if it disagrees with that of ρ."""
    if not (angle.figures and rho and rho.figures) or angle.sign == rho.sign:
        return angle
    if angle.sign:
        return angle._replace(verdict="Unclear: the angle suggests it, but ρ does not confirm it.")
    if max(-rho.ci_low, rho.ci_high) < WEAK:
        return angle
    return angle._replace(verdict="The angle does not show it, but ρ does.")


def _angle(result: xr.Dataset, y: Hashable) -> Reading:
    """Read the result of `test`."""
    angle = Estimate.of(result, "delta_theta")
    negated = result["sign"] < 0
    sign = (-1 if negated else 1) if angle.pvalue <= LEVEL else 0
    figures = (
        f"Δθ = {angle.value:.1f}° ({angle.low:.1f} to {angle.high:.1f})"
        f"{f' with {y} negated' if negated else ''}, "
        f"where unrelated values give {float(result['null_mean']):.1f}°; {_p(angle.pvalue)}"
    )
    return angle, ("No sign of it.", "Yes.", "Yes, in opposite directions.")[sign], figures, sign


def _rho(result: xr.Dataset) -> Reading | None:
    """Read the result of `fit`. An interval from -1 to 1 is no answer."""
    rho = Estimate.of(result, "rho")
    if not rho.high - rho.low < 2:
        return None
    verdict = _strength(rho, HOW_STRONGLY, ", in opposite directions")
    return rho, verdict, f"ρ = {rho.text()}", rho.sign


def _noise_free_rho(result: xr.Dataset) -> Reading | None:
    """Read `fit(noise=True)`, if the noise is clear and the interval is informative."""
    informative = result["ci_high"] - result["ci_low"] < WIDEST_NOISE_FREE
    return _rho(result) if informative and result["noise_pvalue"] <= CLEAR_NOISE else None


def _relatives(result: xr.Dataset, relation: str) -> Reading | str:
    """Read one relation in the result of `relatives`."""
    pairs = result.sel(relation=relation)
    r, n, mothers = Estimate.of(pairs, "r"), int(pairs["n"]), relation == "mother-daughter"
    kin = "mother and daughter" if mothers else relation
    if math.isnan(r.value) and n > 2:
        return f"All {'mothers' if mothers else kin} have the same value."
    if not r.high - r.low < 2:
        return f"The pairs of {kin} are too few, or of too few families: {n:,} in all."
    verdict = _strength(r, HOW_MUCH if mothers else HOW_STRONGLY)
    if r.sign < 0 and r.low <= -WEAK:
        verdict = "They are anticorrelated."
    return r, verdict, f"r = {r.text()}, from {n:,} pairs of {kin}", r.sign


def _pagel_lambda(result: xr.Dataset) -> Reading:
    """Read the phylogenetic signal in the result of `regress`."""
    signal = Estimate.of(result, "pagel_lambda", "pagel_lambda")
    verdict = _strength(signal, HOW_MUCH)
    return signal, verdict, f"Pagel's λ = {signal.text()}", signal.sign


def _slope(result: xr.Dataset, term: int, label: str, verdicts: tuple[str, ...]) -> Reading | None:
    """Read one coefficient of `regress`. The verdicts are for the signs 0, 1 and -1."""
    slope = Estimate.of(result.isel(term=term), "coefficient")
    if math.isnan(slope.low):
        return None
    noun = "change in log odds" if result.attrs["family"] == "binomial" else "change"
    figures = f"{noun} {label} = {slope.text(_three_digits)}"
    if "r_squared" in result and result.sizes["term"] == 2:
        figures += f"; R² = {float(result['r_squared']):.2f}"
    if not slope.sign and (slope.pvalue <= LEVEL or slope.low * slope.high > 0):
        return slope, "Unclear: the test and the interval disagree.", figures, 0
    if slope.sign and result["joint_pvalue"][0] > LEVEL:
        return slope, "Unclear: among several levels, one may differ by chance.", figures, 0
    return slope, verdicts[slope.sign], figures, slope.sign


def _difference(result: xr.Dataset) -> Reading:
    """Read the joint test of a factor's levels."""
    f_value, pvalue = (float(result[name][0]) for name in ("f_value", "joint_pvalue"))
    verdict = "Yes." if pvalue <= LEVEL else "No sign of it."
    figures = f"F = {_three_digits(f_value)}; {_p(pvalue)}"
    return Estimate(f_value, math.nan, math.nan, pvalue), verdict, figures, 0


def _strength(correlation: Estimate, words: tuple[str, ...], negative: str = "") -> str:
    """Put a correlation's size into words, such as "Weakly to moderately.", from its interval.

    `words` name the three sizes. `negative` is added if the correlation is clearly below 0.
    """
    ends = correlation.low, correlation.high
    least, most = sorted((abs(end) >= MODERATE) + (abs(end) >= STRONG) for end in ends)
    if max(map(abs, ends)) < WEAK:
        return "Hardly at all." if words == HOW_STRONGLY else "Hardly any."
    if not correlation.sign:
        unclear = f"Unclear: it could be zero, or {'strong' if most == 2 else 'moderate'}."
        return unclear if most else f"{words[0].capitalize()}, if at all."
    span = words[least] if least == most else f"{words[least]} to {words[most]}"
    if most - least == 2:
        span = f"anything from {span}"
    return f"{span.capitalize()}{negative if correlation.sign < 0 else ''}."


def joined(words: list[str]) -> str:
    """List words in a sentence.

    >>> joined(["a", "b", "c"])
    'a, b and c'
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"


def _three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"
