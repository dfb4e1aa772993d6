"""The No-U-Turn sampler on a fit's log-density, in blocks between which the chains are tuned and saved.

NumPyro makes each step. Its own warm-up would replace the fit's covariance by one from its first 25 draws,
so the mass matrix is tuned here instead: from all chains together, with the fit's covariance as a prior.
The step size is tuned by dual averaging.

Hoffman and Gelman (2014), "The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian Monte
Carlo".
"""

import math
import numbers
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.infer import NUTS
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from ..arrays import Numbers
from ..calls import one_call, warn
from ..checkpoint import Checkpoint, same_log_likelihood
from ..errors import InputError
from ..estimation.record import FitRecord
from ..free.priors import check_count, entries, seed_of, whole
from ..likelihood.objective import Likelihood, evaluate
from ..parallel import accelerators, largest_batch, map_rows, rows_per_device
from ..text import listed
from .accuracy import accuracy_warnings, progress_bar
from .log_density import log_posterior
from .posterior import Posterior

_BLOCK = 25  # steps
_TRUST = 3  # draws per parameter, that the covariance so far counts for
_RETUNE = (0.35, 0.7)  # the shares of the warm-up after which the covariance is estimated again
_LEAST_INFORMATION = 0.04  # no first guess is wider than 5 units of position
_OVERDISPERSION = 1.5  # of the starts, against the normal approximation
_MOST_RISE = 10  # of a start's objective over the optimum, per parameter
_FIRST_STEP = 0.5  # for one parameter; the best step falls with the fourth root of their number
_STEP_BIAS = 0.5  # in logarithms: dual averaging leans to longer steps, which are cheaper to try
_MOST_DEPTH = 20
_TAILS = (0.9, 0.99)  # the quantiles of the distance from the optimum at which the solver is checked

Steps = dict[str, np.ndarray]  # the draws and their statistics by name, each of shape (chain, step, ...)


class Tuning(NamedTuple):
    warmup: int
    chains: int
    target_accept: float
    max_depth: int

    @property
    def warmup_blocks(self) -> int:
        return math.ceil(self.warmup / _BLOCK)


class Chain(NamedTuple):
    """One chain, or all of them along a first axis. Checkpoints hold the fields in this order."""

    position: Numbers
    energy: Numbers  # minus the log-density
    gradient: Numbers
    centre: Numbers  # the logarithm of the step towards which dual averaging shrinks
    averaging: Numbers  # its state: the step's logarithm, its average, the mean error and the count
    key_data: Numbers  # for the next block


class Progress(NamedTuple):
    """All that sampling resumes from."""

    chains: Chain
    covariance: np.ndarray
    done: int  # blocks
    kept: list[Steps]  # since the chains were last tuned


def _advance(
    chain: Chain, likelihood: Likelihood, covariance: Array, target: Array, tune: Array, depth: int
) -> tuple[Chain, dict[str, Array]]:
    """One block of one chain: the chain after it, and each step's draw and statistics."""
    kernel = NUTS(
        potential_fn=lambda position: -log_posterior(likelihood, position),
        inverse_mass_matrix=covariance,
        dense_mass=True,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
    )
    key = jax.random.wrap_key_data(jnp.asarray(chain.key_data), impl="threefry2x32")
    first = kernel.init(key, 0, ParamInfo(chain.position, chain.energy, chain.gradient))
    average = dual_averaging()[1]

    def step(carry: PyTree, _: None) -> tuple[PyTree, dict[str, Array]]:
        state, averaging = carry
        size = jnp.exp(jnp.where(tune, averaging[0], averaging[1]))
        state = kernel.sample(state._replace(adapt_state=state.adapt_state._replace(step_size=size)), (), {})
        tuned = jnp.stack(average(target - state.accept_prob, (*averaging, chain.centre))[:4])
        record = {
            "position": state.z,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": size,
        }
        return (state, jnp.where(tune, tuned, averaging)), record

    (last, averaging), records = jax.lax.scan(step, (first, chain.averaging), length=_BLOCK)
    after = chain._replace(
        position=last.z, energy=last.potential_energy, gradient=last.z_grad, averaging=averaging
    )
    return after, records


def _new_averaging(log_step: Numbers) -> tuple[Numbers, Numbers]:
    """The `centre` and the `averaging` of chains that begin to tune from these steps."""
    zero = np.zeros_like(log_step)
    return log_step + _STEP_BIAS, np.stack([log_step, log_step, zero, zero], 1)


def _begin(fit: FitRecord, count: int, seed: list[int]) -> Progress:
    """Chains that start apart, so that R-hat can tell if they do not meet, but not far off a curved ridge."""
    sizes, axes = np.linalg.eigh(fit.optimum.hessian)
    covariance = axes / np.maximum(np.abs(sizes), _LEAST_INFORMATION) @ axes.T
    optimum = fit.optimum.position
    ceiling = evaluate(fit.likelihood, optimum).value + _MOST_RISE * (len(optimum) + 2)
    normals = np.random.default_rng(seed).standard_normal((count, len(optimum)))
    starts = []
    for offset in _OVERDISPERSION * normals @ np.linalg.cholesky(covariance).T:
        here = evaluate(fit.likelihood, optimum + offset)
        while not here.value < ceiling:  # so also for NaN
            offset = offset / 2
            here = evaluate(fit.likelihood, optimum + offset)
        # With a prior on every entry, the fit's objective is minus the log-density.
        starts.append((optimum + offset, here.value, here.gradient))
    positions, energies, gradients = map(np.array, zip(*starts, strict=True))
    centre, averaging = _new_averaging(np.full(count, np.log(_FIRST_STEP * len(optimum) ** -0.25)))
    chains = Chain(
        position=positions,
        energy=energies,
        gradient=gradients,
        centre=centre,
        averaging=averaging,
        key_data=np.zeros((count, 2), np.uint32),
    )
    return Progress(chains, covariance, done=0, kept=[])


def _shrunk_covariance(covariance: np.ndarray, positions: np.ndarray) -> np.ndarray:
    offsets = (positions - positions.mean(1, keepdims=True)).reshape(-1, len(covariance))
    weight = _TRUST * len(covariance)
    return (offsets.T @ offsets + weight * covariance) / (len(offsets) + weight)


def _checked(fit: FitRecord, draws: object, tuning: Tuning) -> tuple[int, Tuning]:
    space = fit.problem.space
    bare = [each.name for each in space.parameters if each.prior is None and entries(each).size]
    if bare:
        raise InputError(
            f"sampling needs a prior on every parameter, and there is none on {listed(bare, 12)}; give each "
            "one, as in Free(0.3, prior=numpyro.distributions.LogNormal(-1, 1)), and fit again"
        )
    target = tuning.target_accept
    if not isinstance(target, numbers.Real) or not 0 < float(target) < 1:
        raise InputError(f"target_accept must lie between 0 and 1, such as 0.9, got {target!r}")
    draws = whole(draws, "draws", 8)
    warmup = whole(tuning.warmup, "warmup", 0)
    chains = whole(tuning.chains, "chains")
    depth = whole(tuning.max_depth, "max_depth")
    if depth > _MOST_DEPTH:
        raise InputError(f"max_depth is {depth}, and the limit is {_MOST_DEPTH}")
    check_count(chains * (draws + warmup), space.size, f"{chains:,} chains of {draws + warmup:,} steps")
    return draws, Tuning(warmup, chains, float(target), depth)


def _keys(seed: list[int], block: int, chains: int) -> np.ndarray:
    return np.random.default_rng([*seed, block]).integers(2**32, size=(chains, 2), dtype=np.uint32)


def _evaluated_again(fit: FitRecord, chains: Chain, store: Checkpoint) -> Chain:
    """Chains from another writer's checkpoint, which is refused unless they have this posterior's density."""
    if chains.position.shape[1] != fit.problem.space.size:
        raise store.refusal()
    now = [evaluate(fit.likelihood, position) for position in np.asarray(chains.position)]
    energies = np.array([each.value for each in now], chains.energy.dtype)
    if not same_log_likelihood(energies, chains.energy):
        raise store.refusal()
    return chains._replace(
        energy=energies, gradient=np.array([each.gradient for each in now], energies.dtype)
    )


def _joined(blocks: list[Steps]) -> Steps:
    return {name: np.concatenate([block[name] for block in blocks], 1) for name in blocks[0]}


def _checkpoint(
    fit: FitRecord, folder: str | os.PathLike[str] | None, tuning: Tuning, seed: list[int]
) -> Checkpoint:
    problem = fit.problem
    stated = problem.model, problem.evidence, problem.clock, problem.time_unit
    # The position only tells one optimum from another; the chains' own state is all saved.
    position = np.round(fit.optimum.position, 1) + 0.0  # without negative zeros
    return Checkpoint(
        folder, "chains", *stated, fit.discretisation.resolutions, position, tuple(tuning), seed
    )


def _resumed(fit: FitRecord, store: Checkpoint, tuning: Tuning, seed: list[int]) -> Progress | None:
    saved, checked = store.load("chains")
    if saved is None:
        return None
    state = Progress(Chain(*saved["chains"]), saved["covariance"], int(saved["done"]), saved["kept"])
    if checked:
        return state
    steps = sum(block["position"].shape[1] for block in state.kept)
    past_warmup = state.done - tuning.warmup_blocks
    same_warmup = past_warmup < 0 or steps == past_warmup * _BLOCK
    if not (same_warmup and np.array_equal(state.chains.key_data, _keys(seed, state.done, tuning.chains))):
        raise store.refusal()
    return state._replace(chains=_evaluated_again(fit, state.chains, store))


def _saved(state: Progress, store: Checkpoint) -> Progress:
    """Save `state`, and return it with its blocks joined."""
    kept = [_joined(state.kept)] if state.kept else []
    part = {"chains": list(state.chains), "done": state.done, "kept": kept, "covariance": state.covariance}
    store.save("chains", part)
    return state._replace(kept=kept)


def _shared(fit: FitRecord, state: Progress, tuning: Tuning) -> tuple[PyTree, ...]:
    """What `_advance` takes after the chain."""
    tune = np.asarray(state.done < tuning.warmup_blocks)
    return fit.likelihood, state.covariance, np.asarray(tuning.target_accept), tune, tuning.max_depth


def _batch(fit: FitRecord, state: Progress, tuning: Tuning) -> int:
    """Chains in a batch wait for the longest tree, which pays only where they cost no more than one."""
    if not accelerators():
        return 1
    share = rows_per_device(tuning.chains)
    turns = math.ceil(share / largest_batch(_advance, state.chains, *_shared(fit, state, tuning)))
    return math.ceil(share / turns)


def _next_block(fit: FitRecord, state: Progress, tuning: Tuning, seed: list[int], batch: int) -> Progress:
    chains = state.chains._replace(key_data=_keys(seed, state.done + 1, tuning.chains))
    chains, steps = map_rows(_advance, chains, *_shared(fit, state, tuning), batch=batch, chunk=batch)
    return Progress(chains, state.covariance, state.done + 1, [*state.kept, steps])


def _tuned(state: Progress, tuning: Tuning) -> Progress:
    """Where it is due: a new covariance during the warm-up, and at its end one step size for all chains."""
    covariance = state.covariance
    log_step = state.chains.averaging[:, 1]
    if state.done in [int(share * tuning.warmup_blocks) for share in _RETUNE]:
        # The first steps are still on their way from the starts.
        covariance = _shrunk_covariance(covariance, _joined(state.kept)["position"][:, _BLOCK // 2 :])
    elif state.done == tuning.warmup_blocks:
        log_step = np.full(tuning.chains, np.median(log_step))
    else:
        return state
    centre, averaging = _new_averaging(log_step)
    return Progress(
        state.chains._replace(centre=centre, averaging=averaging), covariance, state.done, kept=[]
    )


def _tail_warnings(fit: FitRecord, positions: np.ndarray) -> list[str]:
    flat = positions.reshape(-1, fit.problem.space.size)
    distances = np.abs(flat - fit.optimum.position).max(1)
    ranks = (np.array(_TAILS) * len(flat)).astype(int)
    far = flat[np.argsort(distances)[ranks]]
    return accuracy_warnings(fit, far, "in the tails of the posterior", placed=False)


@one_call
def sample(
    fit: FitRecord,
    draws: int,
    tuning: Tuning,
    key: int | Array,
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
    batch: int | None = None,
) -> Posterior:
    draws, tuning = _checked(fit, draws, tuning)
    batch = None if batch is None else min(whole(batch, "batch"), rows_per_device(tuning.chains))
    seed = seed_of(key)
    store = _checkpoint(fit, folder, tuning, seed)
    state = _resumed(fit, store, tuning, seed) or _begin(fit, tuning.chains, seed)
    batch = batch or _batch(fit, state, tuning)
    total = tuning.warmup_blocks + math.ceil(draws / _BLOCK)
    with progress_bar("Sampling", total * _BLOCK, " steps", progress) as bar:
        bar.update(state.done * _BLOCK)
        while state.done < total:
            state = _tuned(_next_block(fit, state, tuning, seed, batch), tuning)
            if store.due() or (folder is not None and state.done == total):
                state = _saved(state, store)
            bar.update(_BLOCK)

    statistics = {name: each[:, :draws] for name, each in _joined(state.kept).items()}
    positions = np.asarray(statistics.pop("position"), float)
    posterior = Posterior(fit, positions, statistics, tuning.max_depth, _tail_warnings(fit, positions))
    for message in posterior.warnings:
        warn(message)
    return posterior
