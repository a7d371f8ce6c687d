"""Read ρ, the noise and the inheritance off a fitted state-space model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import TreeDataError
from ..._gaussian.state_space import ALPHA, DYNAMICS, QUARTER, RHO, StateSpace
from ..._typing import Floats
from .estimates import Clusters, Estimate, design_effect, fisher_interval
from .likelihood import EDGE
from .model import Model
from .robust import DesignEffect, whiten

SHARP = 0.012
"""Below this standard error of Fisher's z, the profile likelihood is as good as a parabola."""


@dataclass(frozen=True)
class Filtered:
    """A fitted state-space model, with the scales that turn its units back into the data's."""

    space: StateSpace
    scale: Floats  # of x and y
    time: float  # the mean length of a step
    clusters: Clusters  # of the contrasts
    df: int  # the means and slopes that were fitted beside it
    misplacement: float = 0.0  # the variance that misplaced tips add to Fisher's z

    def conclude(self, model: Model, estimate: Estimate) -> None:
        """Write ρ with its interval and p-value, the likelihood and F into `estimate`.

        The inheritance F is written only if the values revert.
        """
        space, clusters, n = self.space, self.clusters, len(self.space.senders)
        if not space.converged:
            raise TreeDataError(
                "The search for the best fit did not converge. Check that both variables vary, "
                "and that neither follows exactly from the other or from what is given."
            )
        xx, xy, yy, _, x, y = space.contrasts(space.point).take(space.senders, 0).T
        a, b = whiten(x / np.sqrt(xx), y / np.sqrt(yy), (xy / np.sqrt(xx * yy)).clip(-EDGE, EDGE))
        sizes = clusters.sums(a * a + b * b)
        if model.interval == "profile":
            sizes = sizes[:1]
        df = self.df + 2 * (space.reverting and not model.on_tips)

        influences, variances = space.influences(clusters.of_step).T, space.covariance.diagonal()
        wanted = [RHO, *DYNAMICS * (space.reverting and not model.on_tips)]
        effects = [clusters.effect(influences[k], sizes, n, variances[k], df) for k in wanted]
        if model.on_tips:
            # A few close sisters decide the noise, which makes the influences erratic. So they
            # may only raise the effect that the contrasts' products show, and only halfway.
            steady = design_effect(a * b / np.sqrt((a @ a) * (b @ b)), sizes, n, 1 / n, df)
            factor = np.sqrt(steady.factor * np.maximum(steady.factor, effects[0].factor))
            effects = [replace(steady, factor=factor)]
        effect, angle = effects[0], space.point[RHO]
        variance = space.covariance[RHO, RHO] / max(math.cos(angle), 1e-9) ** 2
        estimate.update(misplaced=self.misplacement > 0.2 * effect.factor * variance)
        effect = replace(effect, factor=effect.factor + self.misplacement / variance)
        if variance < SHARP**2:
            estimate.update(**fisher_interval(math.sin(angle), variance, effect, model.confidence))
        else:
            low, high = space.interval(
                RHO, effect.drop(model.confidence).item(), (-QUARTER, QUARTER)
            )
            pvalue = effect.pvalue(np.array(space.loss_of_sign()))
            rho = math.sin(space.point[RHO])
            estimate.update(rho=rho, ci_low=math.sin(low), ci_high=math.sin(high), pvalue=pvalue)

        # On tips this is the density of the contrasts, and elsewhere that of the increments, each
        # over the root of its time. So it can be compared with that of the paper's model.
        lengths = 0 if model.on_tips else space.log_lengths() + 2 * n * math.log(self.time)
        loglik = space.loglik + lengths / 2 - n * math.log(2 * math.pi * self.scale.prod())
        aic = 2 * (len(space.free) + 2 * self.df) - 2 * loglik
        estimate.update(n_used=n, loglik=loglik, aic=aic, step_time=self.time)
        if space.reverting:
            self._inheritance(effects[1:], model, estimate)

    def noise(self, inherited: float, estimate: Estimate, *, test: bool) -> None:
        """Write the noise's share of the variance of x and of y, and its ρ, into `estimate`.

        The true values count as having `inherited` times the variance of a step. With `test`, the
        p-value for the presence of noise is written too. The noise's ρ is left out unless the noise
        is clear.
        """
        space, (steps, noise, _) = self.space, self.space.parameters()
        known, present = space.problem.known, ~np.isnan(space.problem.seen[:, 0])
        errors = noise.diagonal() + (known[present] if len(known) > 1 else known).mean(0)
        shares = errors / (errors + inherited * steps.diagonal())
        estimate.update(noise_share_x=shares[0], noise_share_y=shares[1])
        if test:  # The noise's three parameters lie at a border, so they count as two.
            estimate.update(noise_pvalue=math.exp(min(space.without_noise() - space.loglik, 0)))
        clear = shares.min() > 0.01 and not estimate.record["noise_pvalue"] > 0.05
        if clear and noise[0, 1] ** 2 < 0.998 * noise[0, 0] * noise[1, 1]:
            estimate.update(noise_rho=noise[0, 1] / np.sqrt(noise[0, 0] * noise[1, 1]))

    def variances(self) -> Floats:
        """Give the variances of the steps of x and y in a unit of time."""
        return np.asarray(self.space.parameters()[0].diagonal() * self.scale**2 / self.time)

    def _inheritance(self, effects: list[DesignEffect], model: Model, estimate: Estimate) -> None:
        """Write the inheritance F over a step of mean length, and its interval, into `estimate`.

        The interval is from the profile likelihood on tips, and else Wald's.
        """
        from scipy import linalg, special

        space = self.space
        if space.problem.scalar_alpha:
            drop = special.ndtri((1 + model.confidence) / 2) ** 2 / 2
            ends = space.interval(ALPHA, drop, (0, 30))
            matrix, high, low = (math.exp(-(r**2)) * np.eye(2) for r in (space.point[ALPHA], *ends))
        else:
            moved = (space.point[DYNAMICS] + 1e-6 * np.eye(5, 4, -1)).reshape(5, 2, 2)
            matrices = np.eye(2) + moved if space.problem.discrete else linalg.expm(moved)
            slopes = (matrices[1:] - matrices[0]).reshape(4, 4) / 1e-6
            variances = (slopes.T @ space.covariance[6:, 6:] @ slopes).diagonal()
            drops = np.array([effect.drop(model.confidence) for effect in effects])
            reach = np.sqrt(2 * drops * variances).reshape(2, 2)
            units = np.outer(self.scale, 1 / self.scale)
            matrix, low, high = ((matrices[0] + side * reach) * units for side in (0, -1, 1))
        estimate.update(inheritance=matrix, inheritance_low=low, inheritance_high=high)
