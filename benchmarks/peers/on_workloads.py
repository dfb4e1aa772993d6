"""The solvers of a `Workload` that JAX compiles. CasADi's is in `with_casadi.py`."""

import abc
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from workloads.base import TARGET, Workload

import jaxepi as je


def runge_kutta(slope: Callable[[Any, Any], Any], time: Any, state: Any, length: float) -> Any:
    """One step of the classical method."""
    slopes = [slope(time, state)]
    for share in (0.5, 0.5, 1):
        slopes.append(slope(time + share * length, state + share * length * slopes[-1]))
    return state + length / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])


class InJax(abc.ABC):
    def __init__(self, work: Workload, batch: int | None = None) -> None:
        """An ensemble is one `jax.vmap`, or with `batch` one for so many draws, on a thread for each core."""
        self.work, self._batch = work, batch
        self.solve = jax.jit(self.events)
        self.gradient = jax.jit(jax.grad(self._loss))
        self._mapped = jax.jit(jax.vmap(self.events))

    @abc.abstractmethod
    def events(self, theta: Any) -> Any: ...

    def _loss(self, theta: Any) -> Any:
        events = self.events(theta)
        return self.work.loss(events[:, 0], events[:, 1]).sum()

    def ensemble(self, thetas: np.ndarray) -> Any:
        if self._batch is None:
            return self._mapped(thetas)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            batches = thetas.reshape(-1, self._batch, thetas.shape[1])
            return np.concatenate(list(pool.map(lambda batch: np.asarray(self._mapped(batch)), batches)))


class Simulate(InJax):
    """jaxepi, through its public interface."""

    def __init__(self, work: Workload, resolution: je.Resolution | None) -> None:
        super().__init__(work)
        self.resolution = resolution

    def events(self, theta: Any) -> Any:
        run = je.simulate(*self.work.problem(theta), self.work.times, resolution=self.resolution)
        return jnp.stack(list(map(run.incidence, self.work.flows)), axis=1)


def own_resolution(work: Workload) -> je.Resolution:
    """What jaxepi chooses by itself."""
    return je.simulate(*work.problem(work.theta), work.times).resolution


class ScanRk4(InJax):
    """Classical Runge-Kutta, written by hand in one `lax.scan`."""

    def __init__(self, work: Workload, steps: int, batch: int | None = None) -> None:
        """`steps` are those between two outputs."""
        super().__init__(work, batch)
        self.steps = steps

    def events(self, theta: Any) -> Any:
        work, length = self.work, self.work.times[1] / self.steps
        coefficients = work.coefficients(theta, jnp)

        def advance(state: Any, time: Any) -> tuple[Any, Any]:
            state = runge_kutta(lambda *at: work.slope(*at, coefficients, jnp), time, state, length)
            return state, state[-2:]

        beginnings = np.linspace(0, work.times[-1], self.steps * (len(work.times) - 1), endpoint=False)
        _, counters = jax.lax.scan(advance, jnp.asarray(work.initial), beginnings)
        return jnp.diff(counters[self.steps - 1 :: self.steps], axis=0, prepend=0)


class PlainDiffrax(InJax):
    """diffrax's `Tsit5`, with its usual step control and its default adjoint."""

    def __init__(self, work: Workload, digits: float) -> None:
        """`digits` is minus the logarithm of `rtol`; `atol` is a hundred times `rtol`."""
        super().__init__(work)
        self.digits = digits

    def events(self, theta: Any) -> Any:
        work, tolerance = self.work, 10.0**-self.digits
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *at: work.slope(*at, jnp)),
            diffrax.Tsit5(),
            t0=0.0,
            t1=work.times[-1],
            dt0=0.1,
            y0=jnp.asarray(work.initial),
            args=work.coefficients(theta, jnp),
            saveat=diffrax.SaveAt(ts=work.times, fn=lambda time, state, args: state[-2:]),
            stepsize_controller=diffrax.PIDController(tolerance, 100 * tolerance),
        )
        return jnp.diff(solution.ys, axis=0)


def least_effort(solver: Callable[[Workload, Any], InJax], work: Workload, efforts: Iterable[Any]) -> Any:
    """The first of `efforts` at which a solver meets the target."""
    for effort in efforts:
        if work.error(solver(work, effort).solve(work.theta)) <= TARGET:
            return effort
    raise SystemExit(f"{solver.__name__} does not reach an error of {TARGET:g} on {work.name}")
