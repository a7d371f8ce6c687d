"""`screen` as its definition reads: dense matrices, inverses, and one pair at a time."""

from functools import cache

import numpy as np
from scipy import optimize, stats


class Dense:
    """The observed points of a forest, with the columns that are taken out of every gene."""

    def __init__(self, parent, length, observed, covariates=()):
        self.parent, self.observed = parent, observed
        self.path = np.eye(len(parent))  # whether the column's point is at or above the row's
        for point in range(len(parent)):
            above = parent[point]
            while above >= 0:
                self.path[point, above], above = 1, parent[above]
        self.length = np.where(parent < 0, 0, length)
        self.below, self.path = self.path.T - np.eye(len(parent)), self.path[observed]
        self.contrasts, self.precision = cache(self.contrasts), cache(self.precision)
        roots = self.path[:, (parent < 0) & self.path.any(0)]
        self.covariates = np.reshape(covariates, (-1, len(observed))).T
        self.design = np.column_stack([roots, self.covariates])
        self.freedom = len(observed) - np.linalg.matrix_rank(self.design)
        walk = self.path * self.length @ self.path.T
        # The walk has a variance of 1 among the observations of a tree.
        centring = np.eye(len(observed)) - roots @ np.linalg.pinv(roots)
        self.scale = np.trace(centring @ walk) / np.trace(centring)
        self.walk = walk / self.scale

    def precision(self, ratio):
        """Give the inverse covariance, without the design."""
        inverse = np.linalg.inv(np.eye(len(self.walk)) + ratio * self.walk)
        known = inverse @ self.design
        return inverse - known @ np.linalg.pinv(self.design.T @ known, 1e-11) @ known.T

    def deviance(self, x, ratio):
        precision = self.precision(ratio)
        logdet = np.log(np.linalg.eigvalsh(precision)[-self.freedom :]).sum()
        return self.freedom * np.log(x @ precision @ x) - logdet

    def best(self, x, ratios):
        return ratios[np.argmin([self.deviance(x, ratio) for ratio in ratios])]

    def share(self, x):
        """Give the most likely share, on no grid, and the likelihood ratio's p-value."""
        found = optimize.minimize_scalar(
            lambda share: self.deviance(x, share / (1 - share)), bounds=(0, 0.9999)
        )
        return found.x, stats.chi2.sf(self.deviance(x, 0) - found.fun, 1) / 2

    def contrasts(self, ratio):
        """Give the contrasts as rows of weights, and each one's variance."""
        rows, variances = [], []

        def mean_below(members, point):
            """The best estimate of a point's value from some observations, and its precision."""
            own = self.path[members] * self.below[point] * self.length / self.scale
            covariance = np.eye(members.sum()) + ratio * own @ self.path[members].T
            weights = np.zeros(len(members))
            weights[members] = np.linalg.solve(covariance, np.ones(members.sum()))
            return weights / weights.sum(), weights.sum()

        def compare(groups, point):
            if len(groups) < 2:
                return
            means, precisions = map(
                np.array, zip(*(mean_below(g, point) for g in groups), strict=True)
            )
            if len(groups) == 2:
                rows.append((means[0] - means[1]) / np.sqrt(np.sum(1 / precisions)))
                variances.append(1.0)
            else:
                joint = precisions @ means / precisions.sum()
                rows.extend(np.sqrt(precisions)[:, None] * (means - joint))
                variances.extend(1 - precisions / precisions.sum())

        for point in range(len(self.parent)):
            clades = [self.path[:, child] > 0 for child in np.flatnonzero(self.parent == point)]
            clades = [clade for clade in clades if clade.any()]
            compare(clades, point)
            if clades and point in self.observed:
                compare([self.observed == point, np.any(clades, 0)], point)
        return np.array(rows), np.array(variances)

    def whitened(self, x, ratio):
        """Give contrasts of length 1, their squares as they count, and the cells' surprises."""
        weights, variances = self.contrasts(ratio)
        contrasts, design = weights @ x, weights @ self.covariates
        contrasts = contrasts - design @ np.linalg.lstsq(design, contrasts, rcond=1e-9)[0]
        contrasts /= np.linalg.norm(contrasts)
        return contrasts, contrasts**2 / np.sqrt(variances), self.contrasts(0)[0].T @ contrasts

    def total(self, x, y):
        """Give r and p of two genes, each as `whitened` gives it."""
        r, n = x[0] @ y[0], len(self.observed)
        count = np.linalg.matrix_rank(self.contrasts(0)[0])
        kurtosis = np.array([n * np.sum(gene[2] ** 4) for gene in (x, y)])
        skewness = np.array([np.sqrt(n) * np.sum(gene[2] ** 3) for gene in (x, y)])
        fourth = count * max(x[1] @ y[1], x[2] ** 2 @ y[2] ** 2)
        fourth -= 2 * r**2 * np.clip(kurtosis - skewness**2 - 1.5, 0, 1).prod()
        squared = r**2 / max(fourth, 1 + r**2 * np.maximum(3 - kurtosis, 0).prod() / 12)
        t = np.sqrt(squared / (1 - squared) * (self.freedom - 1))
        return r, 2 * stats.t.sf(t, self.freedom - 1)

    def inherited(self, x, y, ratio_x, ratio_y):
        """Give the z of x on y's walk, given y's noise."""
        noise = self.precision(ratio_y) @ y
        walk, inner = self.walk @ noise, self.precision(ratio_x)
        walk -= noise * (noise @ inner @ walk) / (noise @ inner @ noise)
        own, other = self.whitened(x, ratio_x), self.whitened(walk, ratio_x)
        tie = own[0] @ self.whitened(noise, ratio_x)[0]
        count = np.linalg.matrix_rank(self.contrasts(0)[0])
        return (
            own[0] @ other[0] * np.sqrt(self.freedom / max(count * own[1] @ other[1], 1 + tie**2))
        )
