"""A traced program as one flat list of equations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend import core
from jax.interpreters import partial_eval as pe

from .region import opened

Atom = core.Var | core.Literal


class Flat(NamedTuple):
    """Without its nested `jax.jit`s and its dead code."""

    whole: core.Jaxpr  # takes the constants and then the arguments
    constants: dict[core.Var, Any]  # all that it closes over, traced or not

    def part(
        self, arguments: Sequence[core.Var], eqns: list[core.JaxprEqn], results: Sequence[Atom]
    ) -> core.Jaxpr:
        return opened(self.whole, arguments, eqns, results)

    def read_by(self, eqns: Sequence[core.JaxprEqn]) -> list[core.Var]:
        """What `eqns` and the program's results read, but those equations do not make."""
        made = {each for eqn in eqns for each in eqn.outvars}
        read = [*(each for eqn in eqns for each in eqn.invars), *self.whole.outvars]
        return list(dict.fromkeys(each for each in read if isinstance(each, core.Var) and each not in made))


def flattened(closed: core.ClosedJaxpr) -> Flat:
    constants: dict[core.Var, Any] = {}
    eqns: list[core.JaxprEqn] = []

    def add(closed: core.ClosedJaxpr, arguments: Sequence[Atom]) -> list[Atom]:
        jaxpr = closed.jaxpr
        names: dict[Atom, Atom] = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[var] = own = core.Var(var.aval)
            constants[own] = value

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [each if isinstance(each, core.Literal) else names[each] for each in atoms]

        for eqn in jaxpr.eqns:
            if eqn.primitive.name == "jit":
                results = add(eqn.params["jaxpr"], read(eqn.invars))
            else:
                results = [core.Var(each.aval) for each in eqn.outvars]
                eqns.append(eqn.replace(invars=read(eqn.invars), outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    arguments = closed.jaxpr.invars
    results = add(closed, arguments)
    whole, _ = pe.dce_jaxpr(
        opened(closed.jaxpr, [*constants, *arguments], eqns, results), True, instantiate=True
    )
    return Flat(whole, constants)
