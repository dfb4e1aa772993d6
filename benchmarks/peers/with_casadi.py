"""CasADi: classical Runge-Kutta on the sparse equations, generated as C and compiled for this machine."""

import functools
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import outbreak
from workloads.base import Workload

from .grid import Grid
from .on_workloads import runge_kutta


def _compiled(function: ca.Function) -> ca.Function:
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("code.c")
        generator.add(function)
        source, library = generator.generate(f"{folder}/"), str(Path(folder) / "code.so")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fPIC", "-shared"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True)
        return ca.external(function.name(), library)


class _Call:
    """A call that reads and writes NumPy's memory directly, without CasADi's conversions."""

    def __init__(self, function: ca.Function) -> None:
        self.function, (self.buffer, self.evaluate) = function, function.buffer()
        self.argument, self.result = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
        self.buffer.set_arg(0, memoryview(self.argument))
        self.buffer.set_res(0, memoryview(self.result))

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        self.argument[:] = np.ravel(argument)
        self.evaluate()
        return self.result


class Casadi:
    def __init__(self, degree: int, cells: tuple[int, int], effort: int, *, compile: bool = True) -> None:
        """`effort` is the steps in a week."""
        self.grid, self.steps = Grid(degree, cells), effort
        self.build = _compiled if compile else lambda function: function
        self.theta = ca.MX.sym("theta", 20)
        self.states = self._states()
        self._ensembles: dict[int, _Call] = {}

    def _states(self) -> ca.MX:
        """The state of every week: a column each, with the groups one after another."""
        (fixed, varied, direction), size = self.grid.linear(), self.grid.initial.shape[1]
        columns, rows = np.nonzero(varied.any(-1).T)
        theta = ca.SX.sym("theta", 20)
        integral = self.grid.integral(theta, ca.erf)
        entries = fixed[rows, columns] + ca.mtimes(ca.sparsify(ca.DM(varied[rows, columns])), integral)
        coefficients = ca.Function("coefficients", [theta], [ca.vertcat(theta[:16], entries)])

        # Only the entries that depend on the hump are arguments; the others are constants in the code.
        given, x = ca.SX.sym("given", 16 + len(rows)), ca.SX.sym("x", 4 * size)
        fixed[rows, columns] = 0
        matrix = ca.sparsify(ca.DM(fixed)) + ca.SX(ca.Sparsity.triplet(size, size, rows, columns), given[16:])
        state = ca.reshape(x, size, 4)
        infection = state[0, :] * ca.mtimes(state[1, :], ca.reshape(given[:16], 4, 4))
        slope = ca.mtimes(matrix, state) + ca.mtimes(ca.sparsify(ca.DM(direction)), infection)
        field = ca.Function("field", [x, given], [ca.vec(slope)])
        h = (outbreak.TIMES[1] - outbreak.TIMES[0]) / self.steps
        k1 = field(x, given)
        k2 = field(x + h / 2 * k1, given)
        k3 = field(x + h / 2 * k2, given)
        step = ca.Function("step", [x, given], [x + h / 6 * (k1 + 2 * (k2 + k3) + field(x + h * k3, given))])

        first, count = self.grid.initial.ravel(), self.steps * (len(outbreak.TIMES) - 1)
        every = step.mapaccum("every", count, {"base": -1})(first, coefficients(self.theta))
        return ca.horzcat(first, every[:, self.steps - 1 :: self.steps])

    def _events(self, counter: int) -> ca.MX:
        totals = self.states[counter :: self.grid.initial.shape[1], :]
        return totals[:, 1:] - totals[:, :-1]

    @functools.cached_property
    def _solve(self) -> ca.Function:
        return self.build(ca.Function("solve", [self.theta], [self.states]))

    @functools.cached_property
    def _call(self) -> _Call:
        return _Call(self._solve)

    @functools.cached_property
    def gradient(self) -> _Call:
        loss = ca.sum1(ca.sum2(outbreak.loss(self._events(3), self._events(4))))
        return _Call(self.build(ca.Function("gradient", [self.theta], [ca.gradient(loss, self.theta)])))

    def solve(self, theta: np.ndarray) -> dict[str, Any]:
        return self.grid.series(self._call(theta).reshape(len(outbreak.TIMES), 4, -1))

    def ensemble(self, thetas: np.ndarray) -> np.ndarray:
        if len(thetas) not in self._ensembles:
            totals = self._solve(self.theta)[3 :: self.grid.initial.shape[1], :]
            onsets = ca.Function("onsets", [self.theta], [totals[:, 1:] - totals[:, :-1]])
            self._ensembles[len(thetas)] = _Call(onsets.map(len(thetas), "thread", os.cpu_count()))
        return self._ensembles[len(thetas)](thetas).reshape(len(thetas), -1, 4)


class CasadiRk4:
    """The same method on the equations of a `Workload`. An ensemble has a thread for each core."""

    def __init__(self, work: Workload, steps: int) -> None:
        """`steps` are those between two outputs."""
        self.work, self.theta = work, ca.MX.sym("theta", len(work.theta))
        coefficients = work.coefficients(self.theta, ca)
        unknowns, groups = work.initial.shape
        sizes = {"time": 1, "state": work.initial.size, "given": coefficients.numel()}
        time, state, given = (ca.SX.sym(*each) for each in sizes.items())
        change = work.slope(time, state.reshape((groups, unknowns)).T, given, ca)
        slope = ca.Function("slope", [time, state, given], [ca.vec(change.T)])

        time, state, given = (ca.MX.sym(*each) for each in sizes.items())
        length, count = work.times[1] / steps, steps * (len(work.times) - 1)
        after = runge_kutta(lambda *at: slope(*at, given), time, state, length)
        every = ca.Function("step", [state, time, given], [after]).mapaccum("every", count, {"base": -1})
        states = every(work.initial.ravel(), length * np.arange(count)[None], coefficients)
        counters = states[-2 * groups :, steps - 1 :: steps]
        self.events = ca.horzcat(counters[:, 0], counters[:, 1:] - counters[:, :-1])
        self._shape = len(work.times) - 1, 2, groups
        self._ensembles: dict[int, _Call] = {}

    @functools.cached_property
    def _call(self) -> _Call:
        return _Call(_compiled(ca.Function("solve", [self.theta], [self.events])))

    @functools.cached_property
    def gradient(self) -> _Call:
        loss = ca.sum1(ca.sum2(self.work.loss(*ca.vertsplit(self.events, self._shape[-1]))))
        return _Call(_compiled(ca.Function("gradient", [self.theta], [ca.gradient(loss, self.theta)])))

    def solve(self, theta: np.ndarray) -> np.ndarray:
        return self._call(theta).reshape(self._shape)

    def ensemble(self, thetas: np.ndarray) -> np.ndarray:
        if len(thetas) not in self._ensembles:
            self._ensembles[len(thetas)] = _Call(
                self._call.function.map(len(thetas), "thread", os.cpu_count())
            )
        return self._ensembles[len(thetas)](thetas).reshape(len(thetas), *self._shape)
