"""General models written out with SciPy, one period at a time, sharing no code with the package."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from oracles import log_pmf
from scipy import stats
from scipy.special import expit

import inarjax as ij

TOP = 60
COUNTS = np.arange(TOP + 1)


def convolved(family, own, *survivors):
    pmf = np.exp(log_pmf(family, own, TOP))
    for each in survivors:
        pmf = np.convolve(pmf, each)[: TOP + 1]
    return pmf


def varying(params, past, z):
    logit, intercept, log_phi, beta, alpha_beta, phi_beta = params
    now = z[len(past)]
    own = np.exp(intercept + beta * now), np.exp(log_phi + phi_beta * now)
    return convolved("nb", own, stats.binom.pmf(COUNTS, past[-1], expit(logit + alpha_beta * now)))


def two_lags(params, past, z):
    alpha, log_alpha_2, intercept, beta, slope = params
    now = z[len(past)]
    rates = alpha * past[-1], np.exp(log_alpha_2 + slope * now) * past[-2]
    return stats.poisson.pmf(COUNTS, sum(rates) + np.exp(intercept + beta * now))


def log_ingarch(params, past, z):
    intercept, phi, a, b, beta = params
    g = v = np.log1p(past[0])
    for t in range(len(past) + 1):
        v = intercept + beta * z[t] + a * g + b * v
        g = np.log1p(past[t]) if t < len(past) else None
    return convolved("nb", (np.exp(v), phi))


def thinned_ingarch(params, past, z):
    alpha, intercept, a, b, beta = params
    v = past[0]
    for t in range(len(past) + 1):
        v = np.exp(intercept + beta * z[t]) + a * past[max(t - 1, 0)] + b * v
    return convolved("poisson", (v,), stats.binom.pmf(COUNTS, past[-1], alpha))


@dataclass(frozen=True)
class Case:
    """`next_pmf(params, past, z)` is the law of the count after `past`."""

    family: str
    options: dict
    params: tuple
    next_pmf: object
    depth: int = 1

    def simulate(self, z, **more):
        options = self.options | {"exog": {"x1": z}, "length": len(z), "seed": 1} | more
        return ij.simulate(self.family, self.params, **options)

    def loglik(self, params, x, z):
        steps = range(self.depth, len(x))
        return sum(np.log(self.next_pmf(params, x[:t], z)[x[t]]) for t in steps)

    def forecast(self, params, x, z, steps, reach=26):
        """Each step's pmf and the total's, by listing every path below `reach`."""
        pmfs, total = np.zeros((steps, TOP + 1)), np.zeros(steps * TOP + 1)
        chances = {(): 1.0}
        for step in range(steps):
            laws = {path: p * self.next_pmf(params, [*x, *path], z) for path, p in chances.items()}
            pmfs[step] = sum(laws.values())
            chances = {(*path, k): laws[path][k] for path, k in product(laws, range(reach))}
        for path, law in laws.items():
            total[sum(path) + COUNTS] += law
        return pmfs, total


CASES = {
    "alpha and phi vary": Case(
        "nb", {"vary": {"alpha": "x1", "phi": "x1"}}, (-0.4, 0.3, -1.5, 0.3, 0.7, -0.3), varying
    ),
    "a second lag varies": Case(
        "poisson",
        {"lags": 2, "thinning": "poisson", "vary": {"alpha_2": "x1"}},
        (0.25, -1.5, 0.2, -0.2, 0.4),
        two_lags,
        depth=2,
    ),
    "log INGARCH": Case(
        "nb",
        {"lags": 0, "predictor": ij.Ingarch(link="log")},
        (0.1, 0.1, 0.4, 0.25, 0.2),
        log_ingarch,
    ),
    "INGARCH with thinning": Case(
        "poisson", {"predictor": ij.Ingarch()}, (0.3, -0.6, 0.2, 0.25, 0.4), thinned_ingarch
    ),
}


def differences(function, at, step=1e-4):
    """The gradient and the Hessian, by central differences."""
    moves = step * np.eye(len(at))
    at = np.asarray(at)
    gradient = np.array([function(at + a) - function(at - a) for a in moves]) / (2 * step)
    hessian = np.zeros((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        corners = product((1, -1), repeat=2)
        total = sum(a * b * function(at + a * moves[i] + b * moves[j]) for a, b in corners)
        hessian[i, j] = hessian[j, i] = total / (2 * step) ** 2
    return gradient, hessian
