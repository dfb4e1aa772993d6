"""A call whose program is a parameter, with the rules that all such calls share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters import mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

Result = TypeVar("Result")


def region_primitive(name: str) -> core.Primitive:
    """It is a plain call, and loses what no result needs. It still lacks rules for derivatives and `vmap`."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(plain_call)
    primitive.def_abstract_eval(lambda *_, jaxpr, **__: [each.aval for each in jaxpr.outvars])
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


def _without_dead_code(used: list[bool], *rest: object) -> tuple[list[bool], core.JaxprEqn | None]:
    eqn = next(each for each in rest if isinstance(each, core.JaxprEqn))  # its place depends on the version
    jaxpr, needed = pe.dce_jaxpr(eqn.params["jaxpr"], used)
    if not any(used):
        return needed, None
    invars = [each for each, keep in zip(eqn.invars, needed, strict=True) if keep]
    outvars = [each for each, keep in zip(eqn.outvars, used, strict=True) if keep]
    return needed, eqn.replace(invars=invars, outvars=outvars, params=eqn.params | {"jaxpr": jaxpr})
