"""Seeded random models, as plain data that the oracle solves and `random_builds` gives to jaxepi.

A new kind of profile needs an entry in `random_rates.PROFILES` and one in `oracle_profiles`. A new kind of
flow needs a function in `FEATURES` and a rule in `oracle_flows.RULES`. Either changes what a seed draws.
"""

import functools

import numpy as np
import oracle
from oracle_flows import infectivities, reads_age, sources
from random_rates import AGES, PROFILES, SHAPES, TIMES, WAITS, Dice, part

LABELS = ("child", "adult", "elder")
DELAYS = (0.5, 1.0, 2.0, 2.5, 5.0)


class Draft(Dice):
    """A model in the making: S, I and R, to which each feature may add."""

    def __init__(self, generator):
        super().__init__(generator)
        self.population = self.times(self.pick(1e4, 1e6), 0.3, 1.5, (self.groups,))
        self.settled = self.chance(0.15)  # it starts at its equilibrium
        self.vectors = self.chance(0.12)
        self.entry = self.pick("E", "I")
        self.recovery = self.between(0.18, 0.35)
        self.contact_rate = self.recovery * self.between(2, 4)
        self.flows, self.options = {}, {}

    def hosts(self):
        ends = {end for flow in self.flows.values() for end in (*sources(flow), flow.get("target"))}
        return sorted(ends - {None, "Sv", "Iv"})

    def infections(self):
        return [flow for flow in self.flows.values() if flow["kind"] == "Infection"]

    def rate(self, level):
        """A rate per person: numbers, a profile of age or a profile of time."""
        form = self.pick("numbers", "numbers", "wait", "wait", "age", "time", "both")
        if form == "both":
            return self.over_age_and_time(level, self.pick(WAITS, SHAPES))
        if form == "numbers":
            return self.number(level)
        if form == "time":
            # A waiting time's hazard starts at 0, which would leave no way out at an equilibrium.
            return self.over_time(level, SHAPES if self.settled else SHAPES + WAITS)
        return self.of_age(level, WAITS if form == "wait" else SHAPES)

    def weight(self, level):
        """An infectivity or a susceptibility."""
        return self.pick(self.number, self.of_age, self.over_time, self.over_age_and_time)(level)

    def in_time(self, level):
        return self.pick(self.number, self.of_time)(level)

    def transition(self, name, source, target, level, kinds=None):
        rate = self.of_age(level, kinds) if kinds else self.rate(level)
        self.flows[name] = part("Transition", source=source, target=target, rate=rate)

    def flow(self, name, source, target, formula, rate, *parameters, breaks=()):
        """A `Flow`. Its `breaks` end its parameters; those of a profile that it reads are not repeated."""
        given = {"formula": formula, "rate": rate, "parameters": [*parameters, *breaks], "breaks": breaks}
        held = self.pick("field", "closure")
        self.flows[name] = part("Flow", source=source, target=target, held=held, **given)

    def contacts(self, level):
        """A matrix whose rows sum to about `level`."""
        matrix = np.array(self.between(0.2, 1, (self.groups, self.groups))) + np.eye(self.groups)
        return self.times(level * matrix / matrix.sum(1, keepdims=True), 0.85, 1.15, matrix.shape)

    def per_pair(self, level):
        return np.divide(self.contacts(level), self.population).tolist()


def contacts_of(draft, level):
    shares = {"susceptibility": draft.number(0.1), "infectivity": draft.number(1.0)}
    return part("Contacts", matrix=draft.contacts(10 * level), population=draft.population, **shares)


def transmission(draft, level):
    """The arguments of an `Infection` that make one case infect `level` people per unit of time."""
    form = draft.pick("matrix", "number", "contacts", "settings", "frequency", "per", "time")
    if form == "frequency" and not draft.vectors:
        return {"transmission": draft.contacts(level), "frequency_dependent": True}
    if form == "per":
        return {
            "transmission": draft.contacts(level),
            "per": draft.pick(["S", "I", "R"], sorted({"S", *draft.hosts()})),
        }
    if form == "settings":
        contacts = [contacts_of(draft, share * level) for share in (0.6, 0.4)]
        courses = [draft.pick(1.0, draft.number(1.0)), draft.pick(draft.of_time, draft.over_time)(1.0)]
        return {"transmission": part("Settings", contacts=contacts, courses=courses)}
    if form == "number":
        return {"transmission": level / sum(draft.population)}
    if form == "contacts":
        return {"transmission": contacts_of(draft, level)}
    if form == "time":
        profile = PROFILES[draft.pick(*SHAPES)](draft, draft.per_pair(level), TIMES, (draft.groups,) * 2)
        return {"transmission": part("OverTime", profile=profile)}
    return {"transmission": draft.per_pair(level)}


def response(draft, scale):
    if draft.chance(0.3):
        return part("Response", formula="levelling", parameters=[scale])
    return part("Saturating", k=draft.number(1 / scale))


def infection(draft, source, target, level):
    flow = part("Infection", source=source, target=target, by="I", **transmission(draft, level))
    size, square = float(np.mean(draft.population)), (draft.groups,) * 2
    if "A" in draft.hosts():
        flow["by"] = draft.pick(["A", "I"], {"A": draft.weight(0.5), "I": draft.number(1.0)})
    if not isinstance(flow["by"], dict) and draft.chance(0.35):
        flow["infectivity"] = draft.weight(1.0)
    if draft.chance(0.25):
        flow["susceptibility"] = draft.weight(1.0)
    if draft.chance(0.3):
        each_pair = draft.generator.choice((0.0, *DELAYS), square).tolist()
        flow["delay"] = draft.pick(draft.nudged(draft.pick(*DELAYS)), each_pair)
    if draft.chance(0.2):
        flow["infectious_response"] = response(draft, size / 5)
    if source == "S" and not reads_age(flow.get("susceptibility")) and draft.chance(0.2):
        flow["susceptible_response"] = response(draft, 3 * size)
    if draft.groups > 1 and draft.chance(0.25):
        shares = np.array(draft.contacts(1.0))
        flow["allocation"] = (shares / shares.sum(1, keepdims=True)).tolist()
    return flow


def course(draft):
    """The way from infection to recovery."""
    if draft.entry == "E":
        draft.transition("onset", "E", "I", draft.between(0.3, 0.6))
    if draft.entry == "E" and draft.chance(0.4):
        draft.transition("silent_onset", "E", "A", 0.2)
        draft.transition("clearance", "A", "R", 0.25)
    ends = draft.pick("recovery", "recovery", "recovery", "admission too", "both with breaks")
    kinds = ("Piecewise", "Piecewise", "Function", "Spline") if ends == "both with breaks" else None
    draft.transition("recovery", "I", "R", draft.recovery, kinds)
    if ends != "recovery":
        draft.transition("admission", "I", "H", 0.1, kinds)
        draft.flows["discharge"] = part("Transition", source="H", target="R", rate=draft.number(0.15))
    if draft.chance(0.25):
        draft.flows["disease_death"] = part("Death", source="I", rate=draft.rate(0.05))


def spread(draft):
    level = draft.contact_rate
    if draft.vectors:
        draft.flows["infection"] = infection(draft, "S", draft.entry, level) | {"by": "Iv"}
        if draft.chance(0.5):
            draft.flows["bite"] = infection(draft, "Sv", "Iv", 0.5)
        else:
            draft.flow("bite", "Sv", "Iv", "mass_action", 1.0, "Sv", "I", draft.per_pair(0.5))
        emergence = np.multiply(0.15, draft.population).tolist()
        draft.flows["emergence"] = part("Birth", target="Sv", rate=emergence)
        draft.flows["vector_death"] = part("Death", source=["Sv", "Iv"], rate=0.15)
    elif draft.chance(0.12):
        rate = draft.in_time(1.0)
        draft.flow("infection", "S", draft.entry, "mass_action", rate, "S", "I", draft.per_pair(level))
    else:
        draft.flows["infection"] = infection(draft, "S", draft.entry, level)
    if draft.chance(0.12):
        draft.flows["second_route"] = infection(draft, "S", "I", level / 4)
    if draft.chance(0.12):
        matrix, breaks = draft.per_pair(level / 2), draft.breaks(TIMES, 2)
        draft.flow("gathering", "S", draft.entry, "gathering", 1.0, "S", "I", matrix, breaks=breaks)


def immunity(draft):
    fate = draft.pick("lasting", "lasting", "waning", "waning", "relapse", "reinfection")
    if fate == "waning":
        draft.transition("waning", "R", "S", 0.08)
    elif fate == "relapse":
        draft.transition("relapse", "R", "I", 0.06)
    elif fate == "reinfection":
        draft.flows["reinfection"] = infection(draft, "R", draft.entry, draft.contact_rate / 5)


def instants(draft):
    """For a pulse: on outputs and breaks, or beside them; and at or before the start, or at the end."""
    chosen = draft.generator.choice([0.0, 3.0, 5.0, *TIMES, 30.0], draft.pick(1, 2, 3), replace=False)
    return sorted(chosen.tolist())


def vaccination(draft):
    if not draft.chance(0.55):
        return
    form = draft.pick("rate", "doses", "campaign", *(() if draft.settled else ("transfer", "pulse") * 2))
    if form == "transfer":
        level = draft.pick(0.005, 0.03) * min(draft.population)  # the greater tends to outrun S
        doses = draft.pick(draft.number, draft.of_time, draft.table)(level)
        draft.flows["vaccination"] = part("Transfer", source="S", target="V", doses=doses)
    elif form == "pulse":
        amount = draft.pick({"share": draft.number(0.2)}, {"people": draft.number(min(draft.population) / 4)})
        draft.flows["vaccination"] = part("Pulse", source="S", target="V", at=instants(draft), **amount)
    elif form == "rate":
        rate = draft.pick(draft.number, draft.over_time)(0.02)
        draft.flows["vaccination"] = part("Transition", source="S", target="V", rate=rate)
    elif form == "doses":
        draft.flow("vaccination", "S", "V", "limited", draft.of_time(0.05), "S", min(draft.population))
    else:
        draft.flow(
            "vaccination", "S", "V", "campaign", draft.number(0.05), "S", breaks=draft.breaks(TIMES, 2)
        )
    if draft.chance(0.5):
        draft.transition("vaccine_waning", "V", "S", 0.08)
    if draft.chance(0.5):
        draft.flows["breakthrough"] = infection(draft, "V", draft.entry, draft.contact_rate / 3)


def treatment(draft):
    if draft.chance(0.2):
        half = min(draft.population) / 20
        draft.flow("treatment", "I", draft.pick("R", None), "limited", draft.in_time(0.1), "I", half)


def travel(draft):
    if draft.chance(0.12):
        draft.flow("arrival", None, draft.entry, "arrivals", draft.of_time(min(draft.population) / 2000))


def seeding(draft):
    # A jump in infectiousness is of first order along a delay.
    abrupt = draft.entry == "I" and any("delay" in flow for flow in draft.infections())
    if not abrupt and draft.chance(0.15):
        people = draft.number(min(draft.population) / 500)
        draft.flows["seeding"] = part(
            "Pulse", source=None, target=draft.entry, at=instants(draft), people=people
        )


def movement(draft):
    if draft.groups > 1 and draft.chance(0.35):
        level = draft.times(draft.pick(0.02, 0.15), 0.2, 1.5, (draft.groups,) * 2)
        course = PROFILES[draft.pick(*SHAPES)](draft, level, TIMES, (draft.groups,) * 2)
        rates = draft.pick(level, level, level[0][1], part("OverTime", profile=course))
        who = [name for name in draft.hosts() if name != "I" or draft.chance(0.7)]
        draft.flows["moving"] = part("Move", compartments=who, rates=rates)
    if draft.groups > 1 and draft.chance(0.25):
        widths = draft.between(10, 60, (draft.groups - 1,))
        draft.flows["ageing"] = part("Ageing", compartments=draft.hosts(), widths=widths)


def demography(draft):
    if not (draft.settled or draft.chance(0.35)):
        return
    mortality = draft.between(0.03, 0.06) if draft.settled else draft.pick(1e-4, 0.01)
    births = draft.in_time(mortality * float(np.mean(draft.population)))
    deaths = draft.pick(draft.number, draft.number, draft.over_time)(mortality)
    draft.flows["birth"] = part("Birth", target="S", rate=births)
    draft.flows["death"] = part("Death", source=draft.hosts(), rate=deaths)


def outside(draft):
    """Forcing and importation."""
    exposed = [flow["source"] for flow in draft.infections()]
    if exposed and draft.chance(0.8 if draft.settled else 0.4):
        per_entry = PROFILES[draft.pick(*SHAPES)](draft, 1.0, TIMES, (draft.groups,) * 2)
        draft.options["forcing"] = per_entry if draft.chance(0.2) else draft.of_time(1.0)
    if exposed and len(set(exposed)) == len(exposed) and draft.chance(0.3):
        importation = draft.in_time(3e-4)
        if "Sv" not in exposed:  # it would reach hosts and vectors alike, of which jaxepi rightly warns
            draft.options["importation"] = importation


FEATURES = (course, spread, immunity, vaccination, treatment, travel, seeding, movement, demography, outside)


def amount(draft, share):
    """About `share` of the population, as a compartment of an `Initial`."""
    people = share * min(draft.population)
    form = draft.pick("numbers", "ByLabel", "Fraction", "ByAge", "ByAge")
    if form == "ByLabel":
        return part("ByLabel", people={draft.pick(*LABELS[: draft.groups]): people})
    if form == "Fraction" and not draft.vectors:
        return part("Fraction", share=draft.number(share))
    if form != "ByAge":
        return draft.number(people)
    max_age = draft.pick(*AGES[1:])
    height = draft.number(people / max_age)
    if draft.chance(0.5):
        density = {"formula": "exponential", "parameters": [height, -draft.between(0, 0.5)]}
    else:
        breaks = draft.breaks([age for age in AGES if age <= max_age], 2)
        density = {
            "formula": "window",
            "parameters": [people / max_age / 3, height, *breaks],
            "breaks": breaks,
        }
    return part("ByAge", max_age=draft.nudged(max_age), **density)


def takes_history(draft):
    """Whether there is a delay, and numbers of infectious people say how infectious they were."""
    delayed = [flow for flow in draft.infections() if np.any(flow.get("delay", 0))]
    weights = [list(infectivities(flow).values()) for flow in draft.infections() if "delay" in flow]
    return bool(delayed) and all(len(each) == 1 and not isinstance(each[0], dict) for each in weights)


def start(draft):
    if draft.settled:
        return part(draft.pick("equilibrium", "AtEquilibrium"))
    seed = draft.pick(0.002, 0.01)
    shares = {"E": seed, "A": seed, "R": 0.15, "V": 0.15}
    named = {name: share for name, share in shares.items() if name in draft.hosts() and draft.chance(0.5)}
    compartments = {name: amount(draft, share) for name, share in ({"I": seed} | named).items()}
    given = {}
    if draft.vectors and draft.chance(0.5):
        given["population"] = {"S": draft.population, "Sv": draft.population}
        compartments["Iv"] = draft.number(seed * min(draft.population))
    elif draft.vectors:
        compartments |= {"S": draft.population, "Sv": draft.population}
    else:
        given["population"] = draft.population
    if takes_history(draft) and draft.chance(0.8):
        cases = draft.times(seed * min(draft.population), 0.3, 1, (draft.groups,))
        growing = part("History", formula="exponential", parameters=[cases, 0.1])
        given["history"] = draft.pick(0.0, cases, growing, growing)
    return part("Initial", compartments=compartments, **given)


def drafted(generator):
    draft = Draft(generator)
    for feature in FEATURES:
        feature(draft)
    first, interval = draft.pick(0.0, 0.0, 5.0), draft.pick(1.0, 2.5, 5.0, 10.0, None)
    times = first + (np.arange(0, 30.1, interval) if interval else np.array([0, 0.5, 2, 10, 12, 30]))
    model = {"groups": LABELS[: draft.groups], "flows": draft.flows, **draft.options}
    model |= {"start": start(draft), "times": times.tolist()}
    if draft.chance(0.2):
        model["continued_from"] = len(times) // 2 - 1  # the output at which a second run takes over
    return model


def does_something(model):
    """Whether, on a coarse mesh, the epidemic infects a twentieth of the people and its rate changes."""
    try:
        with np.errstate(divide="raise", invalid="raise"):
            rough = oracle.march(model, 8)
    except ArithmeticError:
        return False
    cases = rough.events["infection"].sum(1)
    rates = cases / np.diff(model["times"])
    everybody = sum(people[0].sum() for people in rough.people.values())
    return cases.sum() > everybody / 20 and rates.max() > 1.01 * rates.min()


@functools.cache
def draw(seed):
    generator = np.random.default_rng(seed)
    while not does_something(model := drafted(generator)):
        pass
    return model
