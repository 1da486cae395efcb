"""Hidden counts by listing every state in a dict, sharing no code with the package."""

from collections import defaultdict
from functools import cache

import numpy as np
from oracles import log_pmf
from scipy import stats

TOP = 45
COUNTS = np.arange(TOP + 1)
SURVIVORS = {
    "binomial": lambda n, alpha: stats.binom.pmf(COUNTS, n, alpha),
    "poisson": lambda n, alpha: stats.poisson.pmf(COUNTS, n * alpha),
    "beta_binomial": lambda n, a, rho: stats.betabinom.pmf(
        COUNTS, n, a * (1 / rho - 1), (1 - a) * (1 / rho - 1)
    ),
}


def censored_chain(family, thinning, own_at, x, censored, kind="binomial"):
    """The log-likelihood, and the pmf of each count given those before. `x` may end in NaN."""
    table = np.array([SURVIVORS[kind](n, *thinning) for n in COUNTS])
    law, total, pmfs = 1.0 * (x[0] == COUNTS), 0.0, []
    for t in range(1, len(x)):
        law = np.convolve(law @ table, np.exp(log_pmf(family, own_at(t), TOP)))[: TOP + 1]
        pmfs.append(law)
        if not np.isnan(x[t]):
            law = law * (x[t] <= COUNTS if censored[t] else x[t] == COUNTS)
            total += 0 if np.isnan(x[t - 1]) else np.log(law.sum())
            law = law / law.sum()
    return total, np.array(pmfs)


def inarma(family, params, x, top=22):
    """The same for INARMA(1, 1). Each state is the number in the pool."""
    alpha, ma, *own = params
    arrivals, counts = np.exp(log_pmf(family, own, TOP)), COUNTS[: top + 1]
    staying, offspring = (stats.binom.pmf(counts, counts[:, None], p) for p in (ma, alpha))

    @cache
    def moves(count):
        """From each pool to each next one, with this count."""
        result = defaultdict(float)
        for pool in counts:
            for stay in range(max(pool - count, 0), pool + 1):
                chance = staying[pool, stay] * arrivals[count - pool + stay]
                result[pool] += chance * np.pad(offspring[count], (stay, 0))[: top + 1]
        return np.array([result[pool] for pool in counts])

    unseen = sum(map(moves, counts))
    law, total, pmfs = np.linalg.matrix_power(unseen, 400)[0], 0.0, []
    for t, count in enumerate(x):
        law = law / law.sum()
        pmfs.append([law @ moves(k).sum(1) for k in counts])
        law = law @ (unseen if np.isnan(count) else moves(int(count)))
        total += np.log(law.sum()) if t and not np.isnan(count + x[t - 1]) else 0
    return total, np.array(pmfs[1:])


def hessian_of(function, at, step=1e-3):
    """Central differences, with Richardson's extrapolation."""

    def second(a, b):
        at_ = np.asarray(at)
        return (
            function(at_ + a + b)
            - function(at_ + a - b)
            - function(at_ - a + b)
            + function(at_ - a - b)
        )

    def estimate(step):
        moves = step * np.eye(len(at))
        upper = [
            [second(a, b) if j >= i else 0 for j, b in enumerate(moves)]
            for i, a in enumerate(moves)
        ]
        return (np.triu(upper) + np.triu(upper, 1).T) / (2 * step) ** 2

    return (4 * estimate(step / 2) - estimate(step)) / 3
