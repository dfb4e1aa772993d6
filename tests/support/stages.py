"""Two groups that differ and exchange people, with Gamma waits as chains of stages, for SciPy."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import jaxepi as je


class Chain:
    """SEIR with relapse. Its unknowns are S, three stages of E, I and two stages of R, each by group.

    The groups share their waits: otherwise keeping one's stage is not keeping one's time.
    """

    beta = np.array([[6e-5, 1e-5], [2e-5, 4e-5]])
    latency, relapse = np.array([6.0, 6.0]), np.array([200.0, 200.0])
    recovery, mortality, births = np.array([0.25, 0.4]), np.array([0.01, 0.02]), np.array([150.0, 60.0])
    movement = np.array([[0, 0.1], [0.05, 0]])
    stages = (("S", [0]), ("E", [1, 2, 3]), ("I", [4]), ("R", [5, 6]))

    def __init__(self):
        mixing = self.movement.T - np.diag(self.movement.sum(1) + self.mortality)
        self.linear = block_diag(*[mixing] * 7)
        onward = [3 / self.latency] * 3 + [self.recovery] + [2 / self.relapse] * 2
        for stage, (target, rate) in enumerate(zip([2, 3, 4, 5, 6, 4], onward, strict=True), 1):
            own = slice(2 * stage, 2 * stage + 2)
            self.linear[own, own] -= np.diag(rate)
            self.linear[2 * target : 2 * target + 2, own] += np.diag(rate)
        self.susceptible = np.linalg.solve(-mixing, self.births)
        self.new_cases = np.zeros((12, 12))
        self.new_cases[:2, 6:8] = self.susceptible[:, None] * self.beta

    def model(self, **changes):
        given = {"recruitment": self.births, "mortality": self.mortality, "movement": self.movement} | changes
        return je.SEIR(self.beta, je.Gamma(6, 3), self.recovery, je.Gamma(200, 2), **given)

    def series(self, times, latent=(0, 0), infectious=(0, 0)):
        def field(_, y):
            cases = y[:2] * (self.beta @ y[8:10])
            return self.linear @ y + np.concatenate([self.births - cases, cases, np.zeros(10)])

        start = np.concatenate([self.susceptible, latent, np.zeros(4), infectious, np.zeros(4)])
        y = solve_ivp(field, (times[0], times[-1]), start, "LSODA", times, rtol=1e-11, atol=1e-9).y
        return {name: y.reshape(7, 2, -1)[own].sum(0).T for name, own in self.stages}

    def r0(self):
        return np.abs(np.linalg.eigvals(self.new_cases @ np.linalg.inv(self.linear[2:, 2:]))).max()

    def growth_rate(self):
        return np.linalg.eigvals(self.new_cases + self.linear[2:, 2:]).real.max()
