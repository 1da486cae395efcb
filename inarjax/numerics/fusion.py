"""Multi-output loop fusion, which XLA does for accelerators and not for processors.

There it makes a loop for each result, and repeats in each what they have in common. A value with
its derivatives then takes dozens of loops, at about 20 ms each to compile. `fused` rewrites a
function so that each stretch of elementwise operations on one shape is a single loop.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from inarjax.numerics.jaxprs import FlatJaxpr, Step

Shape = tuple[int, ...]

_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "bitcast_convert_type", "ceil", "clamp",
    "convert_element_type", "div", "eq", "exp", "expm1", "floor", "ge", "gt", "integer_pow",
    "is_finite", "le", "log", "log1p", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "rsqrt",
    "select_n", "shift_right_logical", "sign", "sqrt", "square", "sub", "xor",
}  # fmt: skip
# These change no number if they only add or drop axes of length 1.
_RESHAPES = {"broadcast_in_dim", "reduce_max", "reduce_sum", "reshape", "slice", "squeeze"}
_BODIES = {
    "cond": ("branches",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
}
JAXLIB = tuple(map(int, jaxlib.__version__.split(".")[:2]))
# Older versions compile a change of type within a reduction wrongly.
IS_SOUND = JAXLIB >= (0, 12)

_fusing: ContextVar[bool] = ContextVar("fusing", default=False)


def stored(values: Array) -> Array:
    """An array to compute once, however many things use it."""
    if _fusing.get():
        return lax.optimization_barrier(values)
    # XLA repeats cheap arithmetic in each of its users, but never a division.
    return values / jnp.where(values == values, 1.0, 2.0) if values.dtype.kind == "f" else values


def _one_loop(
    function: Callable[..., list[Array]], arrays: Sequence[Array], dtypes: Sequence[Any]
) -> list[Array]:
    """A function of numbers, on arrays of one shape. Its results have these `dtypes`.

    XLA's only operation with several results and a body of our choice is a reduction. This one is
    over two copies of each number, in order, and keeps what the function makes of the later.
    """
    shape, operands = arrays[0].shape, list(arrays)
    places: list[int] = []
    for dtype in dtypes:  # each result takes the place of an operand of its type
        free = (at for at, each in enumerate(operands) if each.dtype == dtype and at not in places)
        places.append(next(free, len(operands)))
        if places[-1] == len(operands):
            operands.append(jnp.zeros((), dtype))

    def reducer(earlier: list[Array], later: list[Array]) -> list[Array]:
        found = dict(zip(places, function(*later[: len(arrays)]), strict=True))
        return [found.get(at, each) for at, each in enumerate(earlier)]

    twice = [lax.broadcast_in_dim(each, (*shape, 2), range(each.ndim)) for each in operands]
    zeros = [np.zeros((), each.dtype) for each in operands]
    # Without the barrier, StableHLO drops the unused results and confuses the operands.
    results = lax.optimization_barrier(lax.reduce(twice, zeros, reducer, [len(shape)]))
    return [results[at] for at in places]


def _squeezed(aval: Any) -> Shape:
    return tuple(size for size in aval.shape if size != 1)


class _Group(NamedTuple):
    """Steps that can run together, `depth` loops before the end. Without a `shape`, no loop."""

    depth: int
    shape: Shape


class _Rewriting:
    """One pass over a jaxpr, under a trace.

    Attributes:
        origin: For a slot that is only a reshape, the slot that has its numbers.
        uniform: The slots that hold one known number throughout.
        stored: Those to compute once, as the function of that name asked.
    """

    def __init__(self, closed: Any, arguments: Sequence[Array]) -> None:
        flat = FlatJaxpr(closed, kept=lambda _: False)
        self.avals, self.outputs = flat.avals, flat.outputs
        self.values: dict[int, Any] = dict(enumerate(arguments)) | flat.constants
        self.origin = list(range(len(flat.avals)))
        self.stored: set[int] = set()
        self.steps: list[Step] = []
        self.uniform = {
            slot: np.asarray(value, flat.avals[slot].dtype)
            for slot, value in flat.constants.items()
            if not (flat.avals[slot].shape or isinstance(value, jax.core.Tracer))
        }
        for step in flat.steps:
            stores = step.name == "optimization_barrier" and len(step.inputs) == 1
            if stores or step.name in _RESHAPES:
                source, (result,) = self.origin[step.inputs[0]], step.outputs
                if _squeezed(self.avals[source]) == _squeezed(self.avals[result]):
                    self.origin[result] = source
                    self.stored |= {source} if stores else set()
                    continue
                if step.name == "broadcast_in_dim" and source in self.uniform:
                    self.uniform[result] = self.uniform[source]
            self.steps.append(step)

    def _value(self, slot: int) -> Any:
        value, shape = self.values[self.origin[slot]], self.avals[slot].shape
        return value if np.shape(value) == shape else lax.reshape(value, shape)

    def _loop_shape(self, step: Step) -> Shape:
        # A reduction may not mix precisions.
        single = any(self.avals[slot].dtype == np.float32 for slot in step.inputs + step.outputs)
        shape = _squeezed(self.avals[step.outputs[0]])
        return shape if step.name in _ELEMENTWISE and all(shape) and not single else ()

    def results(self) -> list[Any]:
        """Each step joins the latest group that comes before all its users."""
        users: dict[int, set[_Group]] = defaultdict(set)
        groups: dict[_Group, list[Step]] = defaultdict(list)
        for slot in self.outputs:
            users[self.origin[slot]].add(_Group(-1, ()))
        for step in reversed(self.steps):
            shape = self._loop_shape(step)
            later = (group for slot in step.outputs for group in users[slot])
            depth = max((each.depth + (each.shape not in ((), shape)) for each in later), default=0)
            groups[group := _Group(max(depth, 0), shape)].append(step)
            for slot in step.inputs:
                users[self.origin[slot]].add(group)
        for group in sorted(groups, key=lambda group: (-group.depth, not group.shape)):
            steps = groups[group][::-1]
            wanted = [slot for step in steps for slot in step.outputs if users[slot] - {group}]
            if group.shape and len(wanted) > 1 and self._as_loop(steps, wanted, group.shape):
                continue
            if group.shape and len(wanted) == 1:  # XLA makes one loop of these itself
                self.stored -= {step.outputs[0] for step in steps} - {*wanted}
            for step in steps:
                self._bind(step)
        return list(map(self._value, self.outputs))

    def _bind(self, step: Step) -> None:
        primitive, params = step.equation.primitive, step.equation.params
        bodies = {key: _rewritten(params[key]) for key in _BODIES.get(primitive.name, ())}
        found = primitive.bind(*map(self._value, step.inputs), **params | bodies)
        found = found if primitive.multiple_results else [found]
        for slot, value in zip(step.outputs, found, strict=True):
            self.values[slot] = lax.optimization_barrier(value) if slot in self.stored else value

    def _as_loop(self, steps: list[Step], wanted: list[int], shape: Shape) -> bool:
        """False if that would not pay: a loop writes an array for each one that it reads."""
        inner = {step.outputs[0] for step in steps}.union(self.uniform)

        def source(slot: int, step: Step) -> Any:
            """A slot of the loop's own, or an input: its slot, and the shapes it broadcasts by."""
            if (origin := self.origin[slot]) in inner:
                return origin
            if _squeezed(self.avals[slot]) in (shape, ()):
                return origin, _squeezed(self.avals[slot]), shape
            return origin, self.avals[slot].shape, self.avals[step.outputs[0]].shape

        sources = [[source(slot, step) for slot in step.inputs] for step in steps]
        given = list(dict.fromkeys(each for own in sources for each in own if each not in inner))
        if not 0 < len(given) <= len(steps):
            return False

        def body(*numbers: Array) -> list[Array]:
            own: dict[Any, Any] = self.uniform | dict(zip(given, numbers, strict=True))
            for (equation, _, (slot,)), inputs in zip(steps, sources, strict=True):
                own[slot] = equation.primitive.bind(*map(own.get, inputs), **equation.params)
            return [own[slot] for slot in wanted]

        arrays = [
            jnp.broadcast_to(lax.reshape(self.values[slot], own), whole).reshape(shape)
            for slot, own, whole in given
        ]
        found = _one_loop(body, arrays, [self.avals[slot].dtype for slot in wanted])
        self.values.update(zip(wanted, found, strict=True))
        return True


def _run(closed: Any, *arguments: Array) -> list[Any]:
    return _Rewriting(closed, arguments).results()


def _rewritten(body: Any) -> Any:
    if isinstance(body, tuple):
        return tuple(map(_rewritten, body))
    return jax.make_jaxpr(partial(_run, body))(*body.in_avals)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """It is for a program of its own, as it has no derivative."""

    @wraps(function)
    def rewritten(*arguments: Any) -> Any:
        token = _fusing.set(True)
        try:
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        finally:
            _fusing.reset(token)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), _run(closed, *jax.tree.leaves(arguments))
        )

    return rewritten
