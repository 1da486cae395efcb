"""The operators from their textbook formulas, sharing no code with the package."""

import mpmath as mp
import numpy as np
import oracles
from scipy import linalg, optimize, stats

OTHERS = {"poisson": [], "negative_binomial": [], "beta_binomial": [0.2]}


def survivors(thinning, size, alpha, *others):
    """P(S = s) for l units, in row l and column s. It is analytic through alpha = 0 and rho = 0."""
    units, kept = np.arange(size)[:, None], np.arange(size)
    if thinning == "poisson":
        ratios, none = alpha * units / (kept + 1), np.exp(-alpha * units)
    elif thinning == "negative_binomial":
        ratios, none = (units + kept) / (kept + 1) * alpha / (1 + alpha), (1 + alpha) ** -units
    else:
        step = others[0] / (1 - others[0]) if others else 0
        lost = np.maximum(units - kept, 0)
        ratios = (
            lost
            / (kept + 1)
            * (alpha + kept * step)
            / (1 - alpha + (lost - 1) * step + (lost == 0))
        )
        none = np.cumprod(np.r_[1, (1 - alpha + kept * step) / (1 + kept * step)])[:-1, None]
    return np.cumprod(np.hstack([none, ratios[:, :-1]]), axis=1)


def scipy_law(thinning, units, alpha, *others):
    if thinning == "poisson":
        return stats.poisson(alpha * units)
    if thinning == "negative_binomial":
        return stats.nbinom(units, 1 / (1 + alpha))
    total = 1 / others[0] - 1
    return stats.betabinom(units, alpha * total, (1 - alpha) * total)


def transition_matrix(thinning, family, params, size):
    first = 1 + len(OTHERS.get(thinning, ()))
    pmf = np.exp(oracles.log_pmf(family, params[first:], size - 1))
    return survivors(thinning, size, *params[:first]) @ np.triu(linalg.toeplitz(pmf))


def exact_survivors(thinning, units, kept, alpha, rho=0):
    if thinning == "poisson":
        return mp.exp(-alpha * units) * (alpha * units) ** kept / mp.factorial(kept)
    if thinning == "negative_binomial":
        return mp.rf(units, kept) / mp.factorial(kept) * alpha**kept / (1 + alpha) ** (units + kept)

    def rising(mean, count):
        return mp.fprod(mean * (1 - rho) + j * rho for j in range(count))

    ways = mp.binomial(units, kept)
    return ways * rising(alpha, kept) * rising(1 - alpha, units - kept) / rising(1, units)


def exact_derivatives(thinning, params, x, lags=(1,)):
    """The log-likelihood with Poisson innovations, its gradient and its Hessian, in mpmath."""

    def loglik(*params):
        alphas, others, mu, total = params[: len(lags)], params[len(lags) : -1], params[-1], 0
        for t in range(max(lags), len(x)):
            pmf = [mp.exp(-mu) * mu**y / mp.factorial(y) for y in range(x[t] + 1)]
            for lag, alpha in zip(lags, alphas, strict=True):
                kept = [
                    exact_survivors(thinning, x[t - lag], s, alpha, *others)
                    for s in range(len(pmf))
                ]
                pmf = [mp.fdot(kept[: k + 1], pmf[k::-1]) for k in range(len(pmf))]
            total += mp.log(pmf[-1])
        return total

    units = np.eye(len(params), dtype=int)
    with mp.workdps(20):
        at = [mp.mpf(each) for each in params]
        gradient = [float(mp.diff(loglik, at, a.tolist())) for a in units]
        hessian = [[float(mp.diff(loglik, at, (a + b).tolist())) for a in units] for b in units]
        return float(loglik(*at)), np.array(gradient), np.array(hessian)


def loglik(thinning, family, params, x):
    """For one lag, on a grid of all the counts up to the largest."""
    x = np.asarray(x, float)
    pairs = np.stack([x[:-1], x[1:]])
    before, after = pairs[:, ~np.isnan(pairs.sum(0))].astype(int)
    matrix = transition_matrix(thinning, family, params, int(np.nanmax(x)) + 1)
    return np.log(np.maximum(matrix[before, after], 1e-300)).sum()


def many_starts(thinning, family, x, starts):
    """The highest log-likelihood that SciPy finds, for Poisson or negative binomial innovations."""
    rng, mean, others = np.random.default_rng(0), np.nanmean(x), len(OTHERS[thinning])
    bounds = [(0, 0.999)] * (1 + others) + [(1e-6, None)] + [(0, None)] * (family == "nb")
    best = -np.inf
    for alpha in np.linspace(0.02, 0.9, starts):
        start = [alpha, *rng.uniform(0, 0.9, others), mean * (1 - alpha), rng.exponential()]
        found = optimize.minimize(
            lambda params: -loglik(thinning, family, params, x), start[: len(bounds)], bounds=bounds
        )
        best = max(best, -found.fun)
    return best
