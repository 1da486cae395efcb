"""The models written from their textbook formulas, sharing no code with the package."""

from functools import cache, lru_cache

import mpmath as mp
import numpy as np
from scipy import stats
from scipy.special import gammaln, xlogy


def logsumexp(terms):
    peak = terms.max()
    return peak + np.log(np.exp(terms - peak).sum()) if peak > -np.inf else peak


def log_pmf(family, own, top):
    """The innovations' log-pmf at 0, ..., top, normalised by brute force."""
    mu, y = own[0], np.arange(top + 1)
    if family == "poisson":
        return stats.poisson.logpmf(y, mu)
    if family == "geometric":
        return stats.geom.logpmf(y + 1, 1 / (1 + mu))
    if family == "nb":
        if own[1] == 0:
            return stats.poisson.logpmf(y, mu)
        rising = np.r_[0, np.log1p(own[1] * y[:-1]).cumsum()]
        return rising - gammaln(y + 1) + y * np.log(mu) - (y + 1 / own[1]) * np.log1p(own[1] * mu)
    if family in ("zip", "zinb"):
        plain = log_pmf("poisson" if family == "zip" else "nb", own[:-1], top) + np.log1p(-own[-1])
        with np.errstate(divide="ignore"):
            plain[0] = np.logaddexp(plain[0], np.log(own[-1]))
        return plain
    phi, reach = own[1], max(top + 1, 64)
    if family == "gp":
        y = np.arange(max(reach, int(3 * mu)))
        rate = np.where(mu + y * phi > 0, mu + y * phi, np.nan)
        weight = np.nan_to_num(
            np.log(mu) + (y - 1) * np.log(rate) - rate - gammaln(y + 1), nan=-np.inf
        )
        return weight[: top + 1] - (logsumexp(weight) if phi < 0 else 0)
    while True:
        y = np.arange(reach)
        weight = xlogy(y, y) - y - gammaln(y + 1) - phi * (xlogy(y, y) - y - y * np.log(mu) + mu)
        if reach > mu and weight[-1] < weight.max() - 50:
            return weight[: top + 1] - logsumexp(weight)
        reach *= 2


@lru_cache(64)
def log_binomial(size, alpha):
    kept = np.arange(size + 1)
    ways = gammaln(size + 1) - gammaln(kept + 1) - gammaln(size - kept + 1)
    return ways + xlogy(kept, alpha) + (size - kept) * np.log1p(-alpha)


def loglik(family, params, x, lags=(1,), shift=None):
    """`shift` holds log(mu[t] / mu) for each period."""
    x, alphas, own = np.asarray(x, float), params[: len(lags)], list(params[len(lags) :])

    @cache
    def table(change):
        return log_pmf(family, [own[0] * np.exp(change), *own[1:]], int(np.nanmax(x)))

    @cache
    def step(change, after, *before):
        terms, survivors = np.zeros(1), np.zeros(1, int)
        for units, alpha in zip(before, alphas, strict=True):
            thinned = log_binomial(int(units), alpha)[: int(after) + 1]
            terms = np.add.outer(terms, thinned).ravel()
            survivors = np.add.outer(survivors, np.arange(len(thinned))).ravel()
        possible = survivors <= after
        return logsumexp(terms[possible] + table(change)[int(after) - survivors[possible]])

    periods = np.arange(max(lags), len(x))
    changes = np.zeros(len(x)) if shift is None else np.asarray(shift)
    rows = np.column_stack([changes[periods], *(x[periods - lag] for lag in (0, *lags))])
    return sum((step(*row) for row in rows[~np.isnan(rows[:, 1:]).any(1)].tolist()), 0.0)


def transition_matrix(family, params, size):
    pmf = np.exp(log_pmf(family, params[1:], size - 1))
    rows = [np.convolve(np.exp(log_binomial(n, params[0])), pmf)[:size] for n in range(size)]
    return np.array(rows)


def simulate(family, params, length, n_series=1, seed=0, lags=(1,), top=2000):
    rng = np.random.default_rng(seed)
    cdf = np.exp(log_pmf(family, params[len(lags) :], top)).cumsum()
    x = np.searchsorted(cdf, rng.random((length + 200, n_series)) * cdf[-1])
    for t in range(max(lags), len(x)):
        for lag, alpha in zip(lags, params, strict=False):
            x[t] += rng.binomial(x[t - lag], alpha)
    return x[200:].T


def _exact_weight(family, y, mu, *rest):
    if family == "poisson":
        return mp.exp(-mu) * mu**y / mp.factorial(y)
    if family == "geometric":
        return mu**y / (1 + mu) ** (y + 1)
    if family in ("zip", "zinb"):
        plain = _exact_weight("poisson" if family == "zip" else "nb", y, mu, *rest[:-1])
        return (1 - rest[-1]) * plain + (rest[-1] if y == 0 else 0)
    phi = rest[0]
    if family == "nb":
        tail = mp.exp(-mu if phi == 0 else -(y + 1 / phi) * mp.log1p(phi * mu))
        return mp.fprod(1 + j * phi for j in range(y)) * mu**y / mp.factorial(y) * tail
    if family == "gp":
        rate = mu + y * phi
        return mu * rate ** (y - 1) * mp.exp(-rate) / mp.factorial(y) if rate > 0 else 0
    tilt = (mp.e * mu / y) ** (phi * y) if y else 1
    return mp.exp(-y) * mp.mpf(y) ** y / mp.factorial(y) * tilt


def exact_loglik(family, params, x, lags=(1,), exog=None):
    """In mpmath. With `exog`, params are alphas, intercept, the family's others, betas."""
    cut = len(params) - (0 if exog is None else exog.shape[1])
    alphas, own, betas = params[: len(lags)], params[len(lags) : cut], params[cut:]
    weights, masses, total = {}, {}, 0
    for t in range(max(lags), len(x)):
        mu = own[0] if exog is None else mp.exp(own[0] + mp.fdot(betas, exog[t].tolist()))
        if mu not in masses:
            summed = family == "dp" or (family == "gp" and own[1] < 0)
            terms = (_exact_weight(family, y, mu, *own[1:]) for y in range(150))
            masses[mu] = mp.fsum(terms) if summed else 1
        after, survivors = int(x[t]), {0: 1}
        for lag, alpha in zip(lags, alphas, strict=True):
            size, earlier, survivors = int(x[t - lag]), survivors, {}
            for kept in range(min(size, after) + 1):
                chance = mp.binomial(size, kept) * alpha**kept * (1 - alpha) ** (size - kept)
                for count, so_far in earlier.items():
                    if count + kept <= after:
                        survivors[count + kept] = survivors.get(count + kept, 0) + so_far * chance
        for y in {after - count for count in survivors}:
            if (mu, y) not in weights:
                weights[mu, y] = _exact_weight(family, y, mu, *own[1:])
        chance = mp.fsum(p * weights[mu, after - count] for count, p in survivors.items())
        total += mp.log(chance / masses[mu])
    return total


def exact_jet(family, params, x, lags=(1,), exog=None):
    """Value, gradient and Hessian, by differences so fine that 80 digits leave 20 correct."""
    return _exact_jet(
        family,
        tuple(map(float, params)),
        tuple(map(float, x)),
        lags,
        exog if exog is None else tuple(map(tuple, exog)),
    )


@cache
def _exact_jet(family, params, x, lags, exog):
    size, exog = len(params), exog and np.array(exog)
    with mp.workdps(80):
        step = [mp.mpf("1e-15") * (min(abs(float(value)), 1) or 1) for value in params]

        def at(*moves):
            point = [mp.mpf(float(value)) for value in params]
            for index, sign in moves:
                point[index] += sign * step[index]
            return exact_loglik(family, point, x, lags, exog)

        centre, hessian = at(), np.empty((size, size))
        up, down = ([at((a, sign)) for a in range(size)] for sign in (1, -1))
        for a in range(size):
            hessian[a, a] = (up[a] - 2 * centre + down[a]) / step[a] ** 2
            for b in range(a):
                both = at((a, 1), (b, 1)) + at((a, -1), (b, -1))
                single = up[a] + down[a] + up[b] + down[b]
                hessian[a, b] = hessian[b, a] = (both - single + 2 * centre) / (
                    2 * step[a] * step[b]
                )
        gradient = [float((up[a] - down[a]) / (2 * step[a])) for a in range(size)]
        return float(centre), np.array(gradient), hessian


def assert_same_fits(found, expected):
    """To the search's tolerance."""
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.message, expected.message)
    np.testing.assert_allclose(found.llf, expected.llf, atol=1e-7, rtol=0)
    ok = expected.status == "ok"
    assert np.nanmax((np.abs(found.params - expected.params) / expected.bse)[ok]) < 1e-6
    np.testing.assert_allclose(found.bse[ok], expected.bse[ok], rtol=1e-5)
