"""The two ways to fit these models without inarjax: a SciPy loop, and a plain `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import optimize, special, stats

BOUNDS = {"poisson": [], "gp": [(-0.999, 0.999)], "dp": [(1e-3, 1e3)]}


def moment_start(family, x):
    centred, mean = np.nan_to_num(x - np.nanmean(x)), np.nanmean(x)
    alpha = np.clip(centred[1:] @ centred[:-1] / (centred @ centred), 0.05, 0.9)
    index, level = max(np.nanvar(x) / mean * (1 + alpha) - alpha, 1.01), mean * (1 - alpha)
    own = {
        "poisson": [level],
        "dp": [level, 1 / index],
        "gp": [level / index**0.5, 1 - index**-0.5],
    }
    return np.array([alpha, *own[family]])


def _log_weight(xp, sp, family, y, mu, phi):
    if family == "poisson":
        return y * xp.log(mu) - mu - sp.gammaln(y + 1)
    if family == "dp":
        entropy = sp.xlogy(y, xp.maximum(y, 1))
        return entropy - y - sp.gammaln(y + 1) - phi * (entropy - y - y * xp.log(mu) + mu)
    rate = mu + y * phi
    weight = xp.log(mu) + (y - 1) * xp.log(xp.maximum(rate, 1e-30)) - rate - sp.gammaln(y + 1)
    return xp.where(rate > 0, weight, -1e30)


def _log_pmf(xp, sp, family, top, mu, phi):
    weights = _log_weight(xp, sp, family, xp.arange(3.0 * top + 100), mu, phi)
    if family == "poisson":
        return weights
    return weights - xp.where((family == "dp") | (phi < 0), sp.logsumexp(weights), 0)


def scipy_fit(family, x, lags=(1,), exog=None):
    """L-BFGS-B with numerical derivatives, on a likelihood vectorised over time. Gives the llf."""
    first, top = max(lags), int(np.nanmax(x))
    steps = np.stack([x[first - lag : len(x) - lag] for lag in (0, *lags)])
    seen = ~np.isnan(steps).any(0)
    after, *before = steps[:, seen].astype(int)
    kept = np.arange(np.minimum(after, np.max(before, axis=0)).max() + 1)

    def loss(params):
        alphas, own = params[: len(lags)], params[len(lags) :]
        terms, arrivals = np.zeros(len(after)), after
        for units, alpha in zip(before, alphas, strict=True):
            thinning = stats.binom.logpmf(kept, units[:, None], alpha)
            terms = terms[..., None] + np.expand_dims(thinning, tuple(range(1, terms.ndim)))
            arrivals = arrivals[..., None] - kept
        if exog is None:
            log_pmf = _log_pmf(np, special, family, top, own[0], own[-1])[np.maximum(arrivals, 0)]
        else:
            mu = own[0] * np.exp(exog[first:][seen] @ own[-exog.shape[1] :])
            log_pmf = _log_weight(np, special, family, np.maximum(arrivals, 0), mu[:, None], own[1])
        terms = np.where(arrivals >= 0, terms + log_pmf, -np.inf)
        return -special.logsumexp(terms.reshape(len(after), -1), axis=1).mean()

    alpha, *own = moment_start(family, x)
    betas = 0 if exog is None else exog.shape[1]
    bounds = [(1e-8, 0.999)] * len(lags) + [(1e-8, None), *BOUNDS[family]] + [(None, None)] * betas
    start = [*[alpha / len(lags)] * len(lags), *own, *[0.0] * betas]
    return -len(after) * optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun


def _direct_loglik(family, top, x, free):
    sp, alpha = jax.scipy.special, jax.nn.sigmoid(free[0])
    phi = jnp.exp(free[-1]) if family == "dp" else jnp.tanh(free[-1])
    seen = ~jnp.isnan(x[1:] + x[:-1])
    after, before = (jnp.where(seen, part, 0)[:, None] for part in (x[1:], x[:-1]))
    kept = jnp.arange(top + 1.0)
    lost, arrivals = jnp.maximum(before - kept, 0), jnp.maximum(after - kept, 0).astype(int)
    terms = sp.gammaln(before + 1) - sp.gammaln(kept + 1) - sp.gammaln(lost + 1)
    terms += kept * jnp.log(alpha) + lost * jnp.log1p(-alpha)
    terms += _log_pmf(jnp, sp, family, top, jnp.exp(free[1]), phi)[arrivals]
    terms = jnp.where(kept <= jnp.minimum(before, after), terms, -1e30)
    return jnp.where(seen, sp.logsumexp(terms, axis=1), 0).sum()


@partial(jax.jit, static_argnums=(0, 1))
def _vmapped_newton(family, top, panel, starts):
    def solve(x, start):
        value = partial(_direct_loglik, family, top, x)

        def step(state):
            free, length, best, _, count = state
            curvatures, axes = jnp.linalg.eigh(-jax.hessian(value)(free))
            gradient = jax.grad(value)(free)
            move = axes @ (axes.T @ gradient / jnp.maximum(jnp.abs(curvatures), 1e-8))
            trial = free + length * move / jnp.maximum(jnp.abs(move).max() / 2, 1)
            found = value(trial)
            better = found >= best
            kept = jnp.where(better, trial, free), jnp.where(better, 1, length / 4)
            return *kept, jnp.fmax(found, best), gradient @ move, count + 1

        state = (start, 1.0, value(start), jnp.inf, 0)
        return jax.lax.while_loop(lambda s: (s[3] > 1e-8) & (s[4] < 50), step, state)[2]

    return jax.vmap(solve)(panel, starts)


def vmap_fit(family, panel):
    """Newton's method under `vmap`, on the direct sum padded to the largest count."""
    starts = np.array([moment_start(family, x) for x in panel])
    free = [special.logit(starts[:, 0]), np.log(starts[:, 1])]
    if family != "poisson":
        free.append((np.log if family == "dp" else np.arctanh)(starts[:, 2]))
    with jax.enable_x64(True):
        return np.asarray(_vmapped_newton(family, int(np.nanmax(panel)), panel, np.stack(free, 1)))
