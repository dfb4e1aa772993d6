"""What each kind of flow does in one step of the oracle.

A flow's rule maps (step, masses, people) to a dict. For each source it holds the chance of leaving in
that step, which broadcasts to (group, age). For the outside, `None`, it holds the people who arrive.
"""

import functools

import formulas
import numpy as np
from oracle_profiles import evaluated, means
from scipy.special import exprel


def reads_age(rate):
    return isinstance(rate, dict) and rate["kind"] != "OverTime"


def age_factor(rate):
    return rate["of_age"] if rate["kind"] == "OverAgeAndTime" else rate


def sources(flow):
    source = flow.get("source")
    return source if isinstance(source, list) else [source]


def exits_by_age(model, compartment):
    """The profiles of age at which people leave `compartment`."""
    exits = [flow for flow in model["flows"].values() if flow["kind"] in ("Transition", "Death")]
    return [flow["rate"] for flow in exits if compartment in sources(flow) and reads_age(flow["rate"])]


def has_age(model, compartment):
    infections = [flow for flow in model["flows"].values() if flow["kind"] == "Infection"]
    weights = [flow.get("susceptibility") for flow in infections if flow["source"] == compartment]
    weights += [infectivities(flow).get(compartment) for flow in infections]
    return bool(exits_by_age(model, compartment)) or any(map(reads_age, weights))


def infectivities(flow):
    """Each infectious compartment's infectivity."""
    by = flow["by"]
    if isinstance(by, dict):
        return by
    return dict.fromkeys([by] if isinstance(by, str) else by, flow.get("infectivity", 1.0))


def weight(rate, mesh):
    """A rate per person as a function from the step to an array that broadcasts to (group, age)."""
    if reads_age(rate):
        by_age = means(age_factor(rate), mesh.ages)
        course = weight(rate.get("of_time", 1.0), mesh)
        return lambda step: by_age * course(step)
    by_step = mesh.in_time(rate)
    return lambda step: by_step[step][..., None]


def response(given):
    if given is None:
        return lambda people: people
    if given["kind"] == "Saturating":
        return lambda people: people / (1 + np.asarray(given["k"]) * people)
    return lambda people: getattr(formulas, given["formula"])(np, people, *given["parameters"])


def per_person(events, people):
    return np.divide(events, people, out=np.zeros_like(people), where=people != 0)[:, None]


def leaving(flow, model, mesh):
    if not reads_age(flow["rate"]):
        rate = weight(flow["rate"], mesh)
        return lambda step, masses, people: dict.fromkeys(sources(flow), mesh.width * rate(step))
    # Exits by age share 1 - exp(-hazard), which stays a chance however steep the hazard is.
    (source,) = sources(flow)
    exits = exits_by_age(model, source)
    own, rates = weight(flow["rate"], mesh), [weight(rate, mesh) for rate in exits]

    @functools.lru_cache(1)
    def chance(step):
        return mesh.width * own(step) * exprel(-mesh.width * sum(rate(step) for rate in rates))

    timed = any("of_time" in rate for rate in exits)
    return lambda step, masses, people: {source: chance(step if timed else 0)}


def birth(flow, model, mesh):
    born = mesh.width * mesh.in_time(flow["rate"])
    return lambda step, masses, people: {None: born[step]}


def function(flow, model, mesh):
    formula, source = getattr(formulas, flow["formula"]), flow["source"]
    rate = mesh.in_time(flow["rate"])

    def rule(step, masses, people):
        events = mesh.width * formula(np, mesh.time(step), people, rate[step], *flow["parameters"])
        return {source: events if source is None else per_person(events, people[source])}

    return rule


def as_matrices(rate, mesh):
    """A rate in each step, of shape (step, infected group, infecting group)."""
    if isinstance(rate, dict) and rate["kind"] == "Settings":
        pairs = zip(rate["contacts"], rate["courses"], strict=True)
        return sum(as_matrices(contacts, mesh) * as_matrices(course, mesh) for contacts, course in pairs)
    if isinstance(rate, dict) and rate["kind"] == "Contacts":
        infecting = np.divide(rate["infectivity"], rate["population"])
        rate = np.reshape(rate["susceptibility"], (-1, 1)) * rate["matrix"] * infecting
    by_step = mesh.in_time(rate)
    return by_step.reshape(by_step.shape + (1,) * (3 - by_step.ndim))


def transmission(flow, model, mesh):
    """Forcing times β."""
    return as_matrices(flow["transmission"], mesh) * as_matrices(model.get("forcing", 1.0), mesh)


def infectiousness(flow, model, mesh):
    """A function from (step, masses) to f_j I_j(t - τ_ij). It remembers the steps so far."""
    weights = {name: weight(rate, mesh) for name, rate in infectivities(flow).items()}
    lags = mesh.cells(flow.get("delay", 0.0))
    longest, groups = np.max(lags), np.arange(len(model["groups"]))
    record = np.zeros((longest + mesh.steps, len(groups)))
    history = model["start"].get("history")
    if isinstance(history, dict):
        history = evaluated(history, mesh.time(np.arange(-longest, 0))).T.reshape(longest, len(groups))

    def lagged(step, masses):
        record[longest + step] = sum((rate(step) * masses[name]).sum(1) for name, rate in weights.items())
        if step == 0 and longest and history is None:
            record[:longest] = record[longest]
        elif step == 0 and longest:
            (infectivity,) = infectivities(flow).values()
            record[:longest] = np.multiply(infectivity, history)
        return record[longest + step - lags, groups]

    return lagged


def infection(flow, model, mesh):
    source = flow["source"]
    beta, lagged = transmission(flow, model, mesh), infectiousness(flow, model, mesh)
    importation = mesh.in_time(model.get("importation", 0.0))
    susceptibility = weight(flow.get("susceptibility", 1.0), mesh)
    phi, psi = response(flow.get("susceptible_response")), response(flow.get("infectious_response"))

    def rule(step, masses, people):
        infectious = psi(lagged(step, masses))
        if flow.get("frequency_dependent"):
            infectious = infectious / sum(people.values())
        if "per" in flow:
            infectious = infectious / sum(people[name] for name in flow["per"])
        force = (beta[step] * infectious).sum(-1) + importation[step]
        events = mesh.width * force * phi(people[source])
        return {source: per_person(events, people[source]) * susceptibility(step)}

    return rule


def movement(flow, model, mesh):
    """The chance of moving in each step, of shape (step, from group, to group)."""
    groups = len(model["groups"])
    rates = np.diag(1 / np.array(flow["widths"]), 1) if flow["kind"] == "Ageing" else flow["rates"]
    by_step = mesh.in_time(rates)
    return mesh.width * by_step.reshape(by_step.shape + (1,) * (3 - by_step.ndim)) * (1 - np.eye(groups))


RULES = {"Transition": leaving, "Death": leaving, "Birth": birth, "Flow": function, "Infection": infection}
