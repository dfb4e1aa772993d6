"""The likelihood of all the evidence, as a pytree.

Its data, plans and fixed values are leaves, so code that takes it as an argument compiles once for all
problems of the same shapes. Like terms are batched and mapped over, so that their number does not add
to the compilation. Get one from `FitProblem.likelihood(discretisation)` or `FitRecord.likelihood`.

Every method takes a position of `likelihood.space`, and works under `jit`, `grad` and `vmap`. Only
`Evaluator` and `value_and_gradient` at the end are compiled, and the first is `padded`, so that data of
other lengths share its program. A failed solve gives an infinite value.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..arrays import Numbers, sum_by
from ..calls import program_key, tracing
from ..compiling import quick_jit
from ..free.space import ParameterSpace
from ..profiles.spline import Spline
from ..solver.external.choice import in_forward_mode
from ..solver.solve import Solution
from .batching import Batch
from .penalty import penalty_residuals
from .precision import in_full_precision
from .term import AbstractTerm

_AT_ONCE = 48  # derivatives that are carried through a solve together, which bounds the memory


class Evaluation(NamedTuple):
    """The objective at one position. Derivatives are in the position."""

    value: Numbers
    gradient: Numbers
    hessian: Numbers  # `information`, and the second derivatives of priors and penalties
    log_likelihood: Numbers
    information: Numbers  # the Fisher matrix of the data alone
    predictions: list[PyTree]  # for each batch; `Likelihood.unbatched` gives them for each piece of evidence
    solutions: list[Solution | None]  # likewise
    penalty_residuals: list[tuple[Numbers, Numbers]]  # for each penalised spline, with their Jacobian


class _TermEvaluation(NamedTuple):
    """A term's log-likelihood, with derivatives in the entries that it uses."""

    log_likelihood: Array
    score: Float[Array, " used"]
    information: Float[Array, "used used"]
    predictions: PyTree
    solution: Solution | None


class Likelihood(eqx.Module):
    space: ParameterSpace
    batches: tuple[Batch, ...]
    splines: tuple[Spline, ...]  # the templates of those with a roughness
    roughness: Float[np.ndarray, " spline"]

    def padded(self) -> "Likelihood":
        """With spare rows and steps, and forward derivatives only. Its predictions must be `trimmed`."""
        batches = tuple(dataclasses.replace(batch, terms=batch.terms.padded()) for batch in self.batches)
        return dataclasses.replace(self, batches=batches)

    def unbatched(self, per_batch: Sequence[PyTree]) -> list[PyTree]:
        """Something that has an entry for each batch, with one for each piece of evidence instead."""
        found = {
            member: jax.tree.map(lambda leaf, row=row: leaf[row], values)
            for batch, values in zip(self.batches, per_batch, strict=True)
            for row, member in enumerate(batch.members)
        }
        return [found[member] for member in range(len(found))]

    @in_full_precision
    def predict(self, position: Numbers) -> list[PyTree]:
        """For each `Surveillance` a `Prediction` per observation, and for each `Cohort` its `Hazards`.

        They are NaN where the solve failed.
        """
        values = self.space.constrain(jnp.asarray(position))

        def one(term: AbstractTerm, _uses: Numbers) -> PyTree:
            predictions, (ok, _) = term.predict(values)
            return jax.tree.map(lambda leaf: jnp.where(ok, leaf, np.nan), predictions)

        return self.unbatched([batch.map(one) for batch in self.batches])

    @in_full_precision
    def log_likelihood(self, position: Numbers) -> Array:
        """With every constant, and no prior or penalty."""
        values = self.space.constrain(jnp.asarray(position))

        def one(term: AbstractTerm, _uses: Numbers) -> Array:
            predictions, (ok, _) = term.predict(values)
            return jnp.where(ok, term.log_likelihood(predictions), -np.inf)

        total = sum(jnp.sum(batch.map(one)) for batch in self.batches)
        return jnp.where(jnp.isnan(total), -np.inf, total)

    def penalty(self, position: Array) -> Array:
        """The sum of the splines' roughness penalties."""
        terms = zip(self.roughness, self._penalty_residuals(position), strict=True)
        return sum((weight * jnp.sum(each**2) / 2 for weight, each in terms), jnp.zeros(()))

    def _penalty_residuals(self, position: Array) -> list[Array]:
        return [penalty_residuals(spline, self.space.constrain(position)) for spline in self.splines]

    @in_full_precision
    def objective(self, position: Numbers) -> Array:
        """What a fit minimises: minus the log-likelihood and the log-prior, plus the roughness penalties."""
        position = jnp.asarray(position)
        return (
            self.penalty(position)
            - self.space.log_prior_in_position(position)
            - self.log_likelihood(position)
        )

    @in_full_precision
    def evaluate(self, position: Numbers) -> Evaluation:
        """The objective with its gradient and Hessian, by forward derivatives."""
        position = jnp.asarray(position)
        size = self.space.size
        # Each value depends on its own position alone, so one tangent gives every derivative.
        values, derivatives = jax.jvp(self.space.constrain, (position,), (jnp.ones_like(position),))
        log_likelihood = jnp.zeros(())
        gradient = jnp.zeros(size)
        information = jnp.zeros((size, size))
        predictions = []
        solutions = []
        for batch in self.batches:
            terms = batch.map(lambda term, uses: _evaluate_term(term, uses, values, derivatives))
            log_likelihood += jnp.sum(terms.log_likelihood)
            uses = jnp.broadcast_to(batch.uses, terms.score.shape)
            gradient -= sum_by(terms.score.ravel(), uses.ravel(), size)
            rows = jax.vmap(lambda each, own: sum_by(each, own, size).T)(terms.information, uses)
            information += sum_by(rows.reshape(-1, size), uses.ravel(), size)
            predictions.append(terms.predictions)
            solutions.append(terms.solution)

        value = -log_likelihood
        hessian = information
        if any(parameter.prior is not None for parameter in self.space.parameters):
            log_prior, prior_gradient = jax.value_and_grad(self.space.log_prior_in_position)(position)
            value = value - log_prior
            gradient = gradient - prior_gradient
            hessian = hessian - jax.hessian(self.space.log_prior_in_position)(position)
        residuals = self._penalty_residuals(position)
        jacobians = jax.jacfwd(self._penalty_residuals)(position)
        for weight, residual, jacobian in zip(self.roughness, residuals, jacobians, strict=True):
            value = value + weight * jnp.sum(residual**2) / 2
            gradient = gradient + weight * residual @ jacobian
            hessian = hessian + weight * jnp.matmul(jacobian.T, jacobian, precision="highest")
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        return Evaluation(
            value=jnp.where(finite, value, np.inf),
            gradient=gradient,
            hessian=hessian,
            log_likelihood=log_likelihood,
            information=information,
            predictions=predictions,
            solutions=solutions,
            penalty_residuals=list(zip(residuals, jacobians, strict=True)),
        )


def _evaluate_term(term: AbstractTerm, uses: Numbers, values: Array, derivatives: Array) -> _TermEvaluation:
    """`derivatives` are those of each of the `values` in its own position."""
    term = in_forward_mode(term)

    def along(entry: Numbers) -> tuple[PyTree, Array]:
        tangent = jnp.where(np.arange(len(values)) == entry, derivatives, 0)
        predictions, changes, outcome = jax.jvp(term.predict, (values,), (tangent,), has_aux=True)
        return (predictions, outcome), ravel_pytree(changes)[0]

    together = jax.vmap(along, out_axes=(None, 0))
    if len(uses) <= _AT_ONCE:
        (predictions, (ok, solution)), jacobian = together(uses)
    else:
        rounds = math.ceil(len(uses) / _AT_ONCE)
        outputs, jacobian = jax.lax.map(together, jnp.resize(uses, (rounds, math.ceil(len(uses) / rounds))))
        predictions, (ok, solution) = jax.tree.map(lambda leaf: leaf[0], outputs)
        jacobian = jax.lax.collapse(jacobian, 0, 2)[: len(uses)]
    value, score = jax.value_and_grad(term.log_likelihood)(predictions)
    unravel = ravel_pytree(predictions)[1]
    information = term.information(predictions)
    weighted = jax.vmap(lambda change: ravel_pytree(information(unravel(change)))[0])(jacobian)
    gradient = jnp.matmul(jacobian, ravel_pytree(score)[0], precision="highest")
    fisher = jnp.matmul(jacobian, weighted.T, precision="highest")
    value = jnp.where(ok, value, -np.inf)
    return _TermEvaluation(value, gradient, (fisher + fisher.T) / 2, predictions, solution)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    """All of a likelihood but its arrays, which no call need then walk through."""

    structure: PyTree  # a tree definition
    others: tuple  # the leaves, with `None` for each array
    key: Hashable  # from `program_key`


@quick_jit
def _evaluate(form: _Form, arrays: list[Array], position: Numbers) -> Evaluation:
    each = iter(arrays)
    likelihood = form.structure.unflatten([next(each) if leaf is None else leaf for leaf in form.others])
    with tracing(form.key):
        return likelihood.evaluate(position)


@quick_jit
def _value_and_gradient(likelihood: Likelihood, position: Numbers) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(likelihood.objective)(position)
    return jnp.where(jnp.isfinite(value) & jnp.isfinite(gradient).all(), value, np.inf), gradient


def _on_host(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), tree)


class Evaluator:
    """`likelihood.evaluate`, compiled, with its results in NumPy and in float64.

    It looks once at what users' code reads, so it must not outlive a public call.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    @functools.cached_property
    def _arguments(self) -> tuple[_Form, list[Array]]:
        padded = self.likelihood.padded()
        leaves, structure = jax.tree.flatten(padded)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = jax.device_put(list(filter(eqx.is_array, leaves)))
        return _Form(structure, others, program_key(padded)), arrays

    def __call__(self, position: Numbers) -> Evaluation:
        found: Evaluation = _on_host(_evaluate(*self._arguments, np.asarray(position, float)))
        terms = [batch.terms for batch in self.likelihood.batches]
        return found._replace(
            predictions=[term.trimmed(each) for term, each in zip(terms, found.predictions, strict=True)],
            solutions=[
                term.trimmed_solution(each) for term, each in zip(terms, found.solutions, strict=True)
            ],
        )


def evaluate(likelihood: Likelihood, position: Numbers) -> Evaluation:
    """For a single position; for more, keep the `Evaluator`."""
    return Evaluator(likelihood)(position)


def value_and_gradient(likelihood: Likelihood, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective and its gradient alone, by reverse derivatives; compiled, and in NumPy."""
    return _on_host(_value_and_gradient(likelihood, np.asarray(position, float)))
