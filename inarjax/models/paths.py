"""Running the recursion forward with random draws."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int

from inarjax.errors import InputError
from inarjax.families.base import Family
from inarjax.models import innovations
from inarjax.models.model import Model
from inarjax.models.open_periods import Skipped, by_distance
from inarjax.predictors import Feedback

MAX_SPREAD = 1 << 24  # counts that are added up one by one
_HIGHEST_MEAN, _GRID = 1e12, 0.03  # the grid is of square roots
_FIRST_PIECE, _WIDEST_PIECE, _STRIDED_PIECE = 1 << 10, 1 << 20, 1 << 14


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}") from None


def drawable(family: Family, law: innovations.Law) -> Bool[np.ndarray, " n"]:
    return law.summable & (family.smooth | (law.high - law.low + 2 <= MAX_SPREAD))


def _search(cdf: Float[np.ndarray, "n width"], rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The flat index of the first entry above each target, in its own row; else of the last."""
    width, flat = cdf.shape[1], cdf.ravel()
    index = rows * width
    while width := width // 2:
        index += width * (flat[index + width - 1] <= targets)
    return index


def draw(
    family: Family, params: Float[np.ndarray, "k n"], uniforms: Float[np.ndarray, "n draws"]
) -> Int[np.ndarray, "n draws"]:
    """Draws, by inverting each law's distribution function at `uniforms` in [0, 1).

    The pmf is added up piece by piece, only as far as some uniform reaches. A smooth law wider
    than `MAX_SPREAD` is taken as flat within strides of 1/16,384 of the way gone.
    """
    distinct, law_of_row = innovations.distinct_laws(params)
    law = innovations.law_of(family, distinct)
    if not (able := drawable(family, law)).all():
        values = zip(family.parameters, distinct[:, able.argmin()], strict=True)
        where = ", ".join(f"{each.name} = {value:.10g}" for each, value in values)
        raise InputError(f"at {where} the innovations spread over more than {MAX_SPREAD:,} counts")
    needed, (done, mass) = law.high - law.low + 2, np.zeros((2, len(law.low)))
    result, targets = np.empty(uniforms.size, np.int64), uniforms.ravel()
    owner, waiting = np.repeat(law_of_row, uniforms.shape[1]), np.arange(uniforms.size)
    while len(waiting):
        most = np.where(needed > MAX_SPREAD, _STRIDED_PIECE, _WIDEST_PIECE)
        stride = np.where(needed > MAX_SPREAD, np.maximum(done // _STRIDED_PIECE, 1), 1)
        wanted = np.clip(needed - done, 16, np.clip(3 * done, _FIRST_PIECE, most))
        widths = innovations.power_of_two(wanted) * (np.bincount(owner, minlength=len(done)) > 0)
        later = np.zeros(len(waiting), bool)
        for width, laws in innovations.groups_of_like_width(widths):
            # Counts run 0, low, low + 1, ...
            step = stride[laws, None]
            counts = (law.low + done - 1)[laws, None] + step * np.arange(width)
            counts[done[laws] == 0, 0] = 0
            logs = innovations.log_weights(family, counts + (step - 1) / 2, distinct[:, laws])
            pmf = step * np.exp(logs - law.log_mass[laws, None])
            cdf = mass[laws, None] + pmf.cumsum(1)
            done[laws], mass[laws] = done[laws] + width * stride[laws], cdf[:, -1]
            # What rounding leaves over at the end goes to the last count that has any weight.
            ceiling = np.where(done[laws] >= needed[laws], np.nextafter(mass[laws], 0), 1)
            place = np.full(len(done), -1)
            place[laws] = np.arange(len(laws))
            own = np.flatnonzero(place[owner] >= 0)
            rows = place[owner[own]]
            target = np.minimum(targets[waiting[own]], ceiling[rows])
            index, later[own] = _search(cdf, rows, target), target >= cdf[rows, -1]
            found = counts.ravel()[index]
            if (step > 1).any():
                share = 1 - (cdf.ravel()[index] - target) / np.maximum(pmf.ravel()[index], 1e-300)
                found += np.floor(np.clip(share, 0, 1 - 1e-12) * step[rows, 0])
            result[waiting[own]] = found
        waiting, owner = waiting[later], owner[later]
    return result.reshape(uniforms.shape)


def _draw_at_means(
    family: Family,
    own: Float[np.ndarray, "m n"],
    means: Float[np.ndarray, "n paths"],
    rng: np.random.Generator,
    own_sampler: bool,
) -> Int[np.ndarray, "n paths"]:
    """One innovation for each mean. The paths of an explosive model stop growing at a ceiling."""
    means = np.clip(means, 1e-80, _HIGHEST_MEAN)
    result = np.empty(means.shape, np.int64)
    has_sampler = type(getattr(family, "base", family))._draw is not Family._draw
    if (
        direct := (family._divisible or (own_sampler and has_sampler)) & family._has_pgf(*own)
    ).any():
        result[direct] = family._draw(rng, np.log(means[direct]), *own[1:, direct, None])
    if direct.all():
        return result
    means, own = means[~direct], own[:, ~direct]
    if means.shape[1] > 1:
        # Each law costs a table, so paths share those at a grid of means, keeping their own mean
        # on average. That adds less than a thousandth to the variance.
        below = np.floor(np.sqrt(means) / _GRID)
        up = rng.random(means.shape) * (2 * below + 1) < means / _GRID**2 - below**2
        means = np.maximum((_GRID * (below + up)) ** 2, 1e-80)
    order = np.argsort(means, axis=1)
    local = np.repeat(own, means.shape[1], axis=1)
    local[0] = np.log(np.take_along_axis(means, order, 1)).ravel()
    drawn = np.empty(means.shape, np.int64)
    np.put_along_axis(
        drawn, order, draw(family, local, rng.random((means.size, 1))).reshape(means.shape), 1
    )
    result[~direct] = drawn
    return result


def continue_paths(
    model: Model,
    params: Float[np.ndarray, "k n"],
    history: Int[np.ndarray, "n paths max_lag"],
    steps: int,
    rng: np.random.Generator,
    shift: Float[np.ndarray, "n steps"] | None = None,
    known: Float[np.ndarray, "n steps"] | None = None,
    feedback: Feedback | None = None,
    paused: Bool[np.ndarray, "n steps"] | None = None,
    skipped: Skipped | None = None,
    own_sampler: bool = False,
) -> Int[np.ndarray, "n paths steps"]:
    """The next counts after `history`, whose last entry is the latest.

    `shift` is what covariates and exposure add to the intercept at each step. Steps at which
    `known` is not NaN take that count, and `paused` ones that of the step before. Consecutive
    lags pass over the `skipped` periods. A moving level needs its `feedback`. With `own_sampler`,
    any family that has a sampler then uses it. That is far quicker than inversion, but would change
    the counts that a user's seed gives.
    """
    own = model.split(params)[1]
    series, paths, depth = history.shape
    if feedback is not None:
        assert shift is not None
        arrivals, means = (
            np.zeros(series * steps * paths, np.int64),
            np.exp(own[0, :, None] + shift),
        )
        sums = np.zeros((len(feedback.gains), series, paths))
    elif shift is None:
        arrivals = draw(model.law, own, rng.random((series, steps * paths)))
    else:
        local = model.period_laws(params, shift)
        arrivals = draw(model.law, local, rng.random((series * steps, paths)))
    counts = np.concatenate(
        [np.moveaxis(history, 2, 0), arrivals.reshape(series, steps, paths).swapaxes(0, 1)]
    )
    thinnings = list(zip(model.lags, model.by_lag(params[..., None]), strict=True))
    for now in range(depth, depth + steps):
        if feedback is not None:
            feed, gains, discounts = feedback.take(slice(None), slice(now - depth, now - depth + 1))
            mean = means[:, now - depth, None] + (gains * sums).sum(0)
            counts[now] = _draw_at_means(model.law, own, mean, rng, own_sampler)
        passed = None if skipped is None else skipped[..., now - depth]
        for distance, each in by_distance(model.lags, thinnings, passed):
            counts[now] += model.thinning.draw(rng, counts[max(now - distance, 0)], *each)
        if paused is not None:
            counts[now] = np.where(paused[:, now - depth, None], counts[now - 1], counts[now])
        if known is not None:
            given = known[:, now - depth, None]
            counts[now] = np.where(np.isnan(given), counts[now], given)
        if feedback is not None:
            sums = discounts * sums + feed * counts[now]
    return np.moveaxis(counts[depth:], 0, 2)


def paths_after(
    model: Model,
    params: Float[np.ndarray, "k n"],
    history: Int[np.ndarray, "n paths max_lag"],
    length: int,
    rng: np.random.Generator,
    log_factors: Float[np.ndarray, "n length"] | None,
    seen: Bool[np.ndarray, "n length"] | bool = True,
    paused: Bool[np.ndarray, "n length"] | None = None,
    skipped: Skipped | None = None,
) -> Int[np.ndarray, "n paths steps"]:
    """The rest of series that all begin with `history`. A level learns from the periods `seen`."""
    depth = history.shape[2]
    known = np.pad(history[:, 0] * 1.0, ((0, 0), (0, length - depth)), constant_values=np.nan)
    to_come, known = seen & np.isnan(known), np.where(seen, known, np.nan)
    shift, feedback = model.shift(params, known, log_factors, to_come)
    if feedback is not None:
        feedback = feedback.take(slice(None), slice(depth, None))
    later = None if shift is None else shift[:, depth:]
    paused = None if paused is None else paused[:, depth:]
    skipped = None if skipped is None else skipped[..., depth:]
    return continue_paths(
        model, params, history, length - depth, rng, later, None, feedback, paused, skipped
    )
