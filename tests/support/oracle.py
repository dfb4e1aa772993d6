"""A slow, plain solver that shares no code with jaxepi, for models given as plain data.

People are masses on an even mesh of age and time, so each step ages them by exactly one cell. The
method is of first order. Every break, delay and output time lies on the mesh, so the error is a series
in the width of a cell, and Richardson extrapolation over four meshes removes its first three terms.
"""

from typing import NamedTuple

import numpy as np
from oracle_flows import RULES, has_age, movement, sources
from oracle_profiles import evaluated, means
from scipy.linalg import solve_banded

CELLS_PER_UNIT = (24, 32, 48, 64, 96)  # the finest four give the answer, and the coarsest four check it
OLDEST_AT_EQUILIBRIUM = 160  # older people share the last cell


class Solution(NamedTuple):
    people: dict  # (time, group) for each compartment
    events: dict  # (time - 1, group) for each flow
    error: float = np.nan


class Mesh:
    """A model on cells of age and steps of time that are all `1 / cells_per_unit` wide."""

    def __init__(self, model, cells_per_unit):
        self.model, self.width = model, 1 / cells_per_unit
        first, last = model["times"][0], model["times"][-1]
        self.first, self.steps = self.cells(first), self.cells(last - first)
        self.ages = self.width * np.arange(self.cells(oldest(model)) + 2)
        self.rules = {name: RULES[flow["kind"]](flow, model, self) for name, flow in self.of_kind(*RULES)}
        self.movements = {name: movement(flow, model, self) for name, flow in self.of_kind("Move", "Ageing")}
        self.doses = {name: self.width * self.in_time(f["doses"]) for name, f in self.of_kind("Transfer")}

    def of_kind(self, *kinds):
        return [(name, flow) for name, flow in self.model["flows"].items() if flow["kind"] in kinds]

    def mixing(self, step, compartment):
        """The matrix (to group, from group) of one step."""
        flows = self.model["flows"]
        own = [
            each[step] for name, each in self.movements.items() if compartment in flows[name]["compartments"]
        ]
        chances = sum(own, np.zeros((len(self.model["groups"]),) * 2))
        return (chances + np.diag(1 - chances.sum(1))).T

    def pulse(self, step, masses):
        """Change `masses` by the pulses at the start of a step, and give their events."""
        events = {}
        for name, flow in self.of_kind("Pulse"):
            if self.first + step in self.cells(flow["at"]):
                events[name] = np.ones(len(self.model["groups"])) * flow.get("people", 0.0)
                if source := flow["source"]:
                    wanted = events[name] + np.multiply(flow.get("share", 0.0), masses[source].sum(1))
                    events[name] = take(masses[source], wanted)
                masses[flow["target"]][:, 0] += events[name]
        return events

    def transfer(self, step, masses):
        """Likewise by the transfers, at its end. No two have one source."""
        events = {}
        for name, flow in self.of_kind("Transfer"):
            events[name] = take(masses[flow["source"]], self.doses[name][step])
            masses[flow["target"]][:, 0] += events[name]
        return events

    def cells(self, span):
        count = np.asarray(span) / self.width
        if not np.allclose(count, np.rint(count), rtol=0, atol=1e-9):
            raise ValueError(f"{span} does not lie on the mesh")
        return np.rint(count).astype(int)

    def time(self, step):
        return self.width * (self.first + step + 0.5)

    def in_time(self, rate):
        """A number or a profile of time in each step, of shape (step, *groups)."""
        if isinstance(rate, dict) and rate["kind"] == "OverTime":
            rate = rate["profile"]
        return np.moveaxis(self.per_step(rate), -1, 0)

    def per_step(self, profile):
        edges = self.width * np.arange(self.first + self.steps + 1)
        return means(profile, edges)[..., self.first :]

    def nobody(self):
        """Empty masses, of shape (group, age). A compartment without an age has one cell."""
        ends = [end for flow in self.model["flows"].values() for end in (*sources(flow), flow.get("target"))]
        sizes = {end: len(self.ages) - 1 if has_age(self.model, end) else 1 for end in ends if end}
        return {name: np.zeros((len(self.model["groups"]), size)) for name, size in sizes.items()}

    def moves(self, step, masses):
        """In one step: each compartment's chance of leaving and its entries, and each flow's events."""
        people = {name: mass.sum(1) for name, mass in masses.items()}
        chances, entries, events = dict.fromkeys(masses, 0.0), dict.fromkeys(masses, 0.0), {}
        for name, flow in self.of_kind("Move", "Ageing"):
            events[name] = self.movements[name][step].sum(1) * sum(people[c] for c in flow["compartments"])
        for name, flow in self.of_kind(*RULES):
            moved = np.zeros(len(self.model["groups"]))
            for source, chance in self.rules[name](step, masses, people).items():
                if source is None:
                    moved += chance
                else:
                    moved += (chance * masses[source]).sum(1)
                    chances[source] = chances[source] + chance
            events[name] = moved
            if target := flow.get("target"):
                arriving = moved @ flow["allocation"] if "allocation" in flow else moved
                entries[target] = entries[target] + arriving
        return chances, entries, events


def take(mass, wanted):
    """Remove people of all ages alike, but no more than there are."""
    there = mass.sum(1)
    taken = np.minimum(wanted, there)
    mass *= 1 - np.divide(taken, there, out=np.zeros_like(there), where=there > 0)[:, None]
    return taken


class Frozen(Mesh):
    """A mesh of one step, in which each profile of time has the value that it has at the first time."""

    def per_step(self, profile):
        return means(profile, self.model["times"][0] + np.array([0, 1e-10]))


def oldest(model):
    """The greatest age that the mesh must tell apart."""
    start, horizon = model["start"], model["times"][-1] - model["times"][0]
    if start["kind"] != "Initial":
        return OLDEST_AT_EQUILIBRIUM
    amounts = [amount for amount in start["compartments"].values() if isinstance(amount, dict)]
    return horizon + max([amount.get("max_age", 0) for amount in amounts], default=0)


def initial(mesh):
    start, masses = mesh.model["start"], mesh.nobody()
    for name, amount in start["compartments"].items():
        kind = amount["kind"] if isinstance(amount, dict) else "numbers"
        if kind == "numbers":
            masses[name][:, 0] = amount
        elif kind == "ByLabel":
            masses[name][:, 0] = [amount["people"].get(group, 0) for group in mesh.model["groups"]]
        elif kind == "Fraction":
            masses[name][:, 0] = np.multiply(amount["share"], start["population"])
        elif kind == "ByAge":
            cells = np.arange(mesh.cells(amount["max_age"]))
            spread = mesh.width * evaluated(amount, mesh.width * (cells + 0.5))
            own_cells = np.minimum(cells, masses[name].shape[1] - 1)
            np.add.at(masses[name], (slice(None), own_cells), spread)
    sizes = start.get("population", {})
    for home, size in (sizes if isinstance(sizes, dict) else {"S": sizes}).items():
        own = [mass for name, mass in masses.items() if name.endswith("v") == home.endswith("v")]  # vectors
        masses[home][:, 0] = size - sum(mass.sum(1) for mass in own)
    return masses


def unchanged(mixing, staying, entries):
    """The masses that a step leaves as they are, from a banded system in the order (age, group)."""
    groups, ages = staying.shape
    bands = np.zeros((3 * groups, ages, groups))  # row `groups` is the diagonal
    bands[groups] = 1
    for to, origin in np.ndindex(groups, groups):
        passing = mixing[to, origin] * staying[origin]
        bands[2 * groups + to - origin, :-1, origin] -= passing[:-1]
        bands[groups + to - origin, -1, origin] -= passing[-1]
    entering = np.zeros((ages, groups))
    entering[0] = entries
    steady = solve_banded((2 * groups - 1, groups), bands.reshape(3 * groups, -1), entering.ravel())
    return steady.reshape(ages, groups).T


def equilibrium(mesh):
    """The masses that the first step leaves unchanged, by damped iteration. Everybody must be mortal."""
    masses = mesh.nobody()
    for mass in masses.values():
        mass[:, 0] = 1000
    for _ in range(3000):
        chances, entries, _ = mesh.moves(0, masses)
        change = 0.0
        for name, mass in masses.items():
            chance = np.broadcast_to(chances[name], mass.shape)
            steady = unchanged(mesh.mixing(0, name), 1 - chance, entries[name])
            change = max(change, np.abs(steady - mass).sum() / (1 + mass.sum()))
            masses[name] = (mass + steady) / 2
        if change < 1e-10:
            return masses
    raise ArithmeticError("the iteration found no equilibrium")


def aged(mass, entries):
    """Everybody one cell older, with the newcomers in the first cell. The last cell keeps its people."""
    older = np.empty_like(mass)
    older[:, 0] = entries
    older[:, 1:] = mass[:, :-1]
    older[:, -1] += mass[:, -1]
    return older


def march(model, cells_per_unit):
    """The first-order solution on one mesh."""
    mesh = Mesh(model, cells_per_unit)
    settled = model["start"]["kind"] != "Initial"
    masses = equilibrium(Frozen(model, cells_per_unit)) if settled else initial(mesh)
    outputs = mesh.cells(model["times"]) - mesh.first
    people = {name: [mass.sum(1)] for name, mass in masses.items()}
    events = {name: np.zeros((len(outputs) - 1, len(model["groups"]))) for name in model["flows"]}
    for interval in range(len(outputs) - 1):
        for step in range(outputs[interval], outputs[interval + 1]):
            pulsed = mesh.pulse(step, masses)
            chances, entries, moved = mesh.moves(step, masses)
            for name, mass in masses.items():
                masses[name] = aged(mesh.mixing(step, name) @ (mass * (1 - chances[name])), entries[name])
            for name, count in (pulsed | moved | mesh.transfer(step, masses)).items():
                events[name][interval] += count
        for name, mass in masses.items():
            people[name].append(mass.sum(1))
    return Solution({name: np.array(series) for name, series in people.items()}, events)


def extrapolated(solutions, meshes):
    """The value at width 0 of the polynomial through the solutions on `meshes`."""
    weights = [np.prod([own / (own - other) for other in meshes if other != own]) for own in meshes]

    def combined(series):
        return {name: np.tensordot(weights, [each[name] for each in series], 1) for name in series[0]}

    people = combined([solutions[mesh].people for mesh in meshes])
    events = combined([solutions[mesh].events for mesh in meshes])
    return Solution(people, events)


def errors(found, exact):
    """Each series' largest deviation over its peak, which is at least a thousandth of its kind's largest."""
    result = {}
    for ours, theirs in ((found.people, exact.people), (found.events, exact.events)):
        floor = 1e-3 * max(series.max() for series in theirs.values())
        for name, series in theirs.items():
            deviation = np.abs(ours[name] - series).max(0)
            result[name] = np.max(deviation / np.maximum(series.max(0), floor))
    return result


def distance(found, exact):
    return float(np.max(list(errors(found, exact).values())))


def solve(model, meshes=CELLS_PER_UNIT):
    """People and events at the model's times, and an estimate of their error."""
    solutions = {mesh: march(model, mesh) for mesh in meshes}
    fine, coarse = extrapolated(solutions, meshes[1:]), extrapolated(solutions, meshes[:-1])
    return fine._replace(error=distance(coarse, fine))
