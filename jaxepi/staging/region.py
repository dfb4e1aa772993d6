"""A call whose program is a parameter, with the rules that all such calls share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

Result = TypeVar("Result")


def region_primitive(name: str) -> core.Primitive:
    """It is a plain call that loses what no result needs. Derivatives and `vmap` take it apart."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(plain_call)
    primitive.def_abstract_eval(lambda *_, jaxpr, **__: [each.aval for each in jaxpr.outvars])
    ad.primitive_jvps[primitive] = _jvp
    batching.primitive_batchers[primitive] = _batched
    pe.dce_rules[primitive] = _without_dead_code
    mlir.register_lowering(primitive, mlir.lower_fun(plain_call, multiple_results=True))
    return primitive


def call_as(primitive: core.Primitive, fn: Callable[[], Result], **params: object) -> Result:
    """`fn()`, which may close over traced values."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    inner = closed.jaxpr
    if inner.effects:
        results = eval_jaxpr(inner, closed.consts)
    else:
        results = primitive.bind(*closed.consts, jaxpr=opened(inner, inner.constvars), **params)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def opened(
    jaxpr: core.Jaxpr,
    arguments: Sequence[core.Var],
    eqns: Sequence[core.JaxprEqn] | None = None,
    results: Sequence[Any] | None = None,
) -> core.Jaxpr:
    """`jaxpr` or a part of it, with all that it reads as its `arguments`."""
    eqns = jaxpr.eqns if eqns is None else eqns
    results = jaxpr.outvars if results is None else results
    return core.Jaxpr([], arguments, results, eqns, core.no_effects, jaxpr.debug_info.with_unknown_names())


def plain_call(*args: Array, jaxpr: core.Jaxpr, **_: object) -> list[Array]:
    return eval_jaxpr(jaxpr, (), *args)


def replaced(values: Sequence[Any], where: Sequence[int], by: Sequence[Any]) -> list[Any]:
    new = dict(zip(where, by, strict=True))
    return [new.get(index, each) for index, each in enumerate(values)]


def varied(
    primals: Sequence[Array], tangents: Sequence[object], jaxpr: core.Jaxpr
) -> tuple[Callable[..., list[Array]], list[Any], list[Any]]:
    """The program as a function of those arguments that have a tangent; their values; and their tangents."""
    moving = [index for index, each in enumerate(tangents) if not isinstance(each, ad.Zero)]

    def fn(*values: Array) -> list[Array]:
        return plain_call(*replaced(primals, moving, values), jaxpr=jaxpr)

    return fn, [primals[index] for index in moving], [tangents[index] for index in moving]


def _jvp(primals: Sequence[Array], tangents: Sequence[object], *, jaxpr: core.Jaxpr, **_: object) -> tuple:
    return jax.jvp(*varied(primals, tangents, jaxpr))


_watched = core.Primitive("watched")  # an identity that tells on which axes `vmap` has its arguments
_watched.multiple_results = True
_watched.def_impl(lambda *args, note: args)
_watched.def_abstract_eval(lambda *args, note: args)
batching.primitive_batchers[_watched] = lambda args, axes, note: (args, note(axes) or axes)


def mapped_call(
    args: Sequence[Array], axes: Sequence[int | None], jaxpr: core.Jaxpr, within: Callable[[Callable], Any]
) -> tuple[list[Array], list[int | None]]:
    """The results of `vmap` of the program, and their axes. One that all members share gets none."""
    found: list[int | None] = [None] * len(jaxpr.outvars)

    def note(own: Sequence[int | None]) -> None:
        found[:] = [None if axis is None else 0 for axis in own]

    def one(*args: Array) -> tuple[list[Array], list[Array]]:
        results = plain_call(*args, jaxpr=jaxpr)
        _watched.bind(*results, note=note)
        pairs = list(zip(results, found, strict=True))
        return [x for x, axis in pairs if axis is not None], [x for x, axis in pairs if axis is None]

    own, shared = map(iter, within(lambda: jax.vmap(one, tuple(axes), (0, None))(*args)))
    return [next(shared if axis is None else own) for axis in found], found


def _batched(args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr, **_: object) -> tuple:
    return mapped_call(args, axes, jaxpr, lambda fn: fn())


def _without_dead_code(used: list[bool], *rest: object) -> tuple[list[bool], core.JaxprEqn | None]:
    eqn = next(each for each in rest if isinstance(each, core.JaxprEqn))  # its place depends on the version
    jaxpr, needed = pe.dce_jaxpr(eqn.params["jaxpr"], used)
    if not any(used):
        return needed, None
    invars = [each for each, keep in zip(eqn.invars, needed, strict=True) if keep]
    outvars = [each for each, keep in zip(eqn.outvars, used, strict=True) if keep]
    return needed, eqn.replace(invars=invars, outvars=outvars, params=eqn.params | {"jaxpr": jaxpr})


whole_call = region_primitive("kept_whole")


def kept_whole(fn: Callable[[], Result]) -> Result:
    """`fn()`, of which JAX moves no part out of a loop. Each part would be a kernel to compile.

    Under `vmap` all its results are mapped. A `custom_jvp` needs that of any whose derivative would be.
    """
    return call_as(whole_call, fn)


def _all_mapped(
    args: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr, **_: object
) -> tuple:
    results = kept_whole(lambda: jax.vmap(functools.partial(plain_call, jaxpr=jaxpr), tuple(axes))(*args))
    return results, [0] * len(results)


batching.primitive_batchers[whole_call] = _all_mapped
