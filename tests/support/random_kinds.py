"""The kinds of flow, profile and start that a random model holds, as phrases."""

import numpy as np
from oracle_flows import infectivities, reads_age, sources
from random_rates import PROFILES, Nudged

OPTIONS = ("per", "frequency_dependent", "susceptible_response", "infectious_response", "allocation")


def within(data):
    """Every dict, list and number in `data`, itself too."""
    yield data
    if isinstance(data, dict | list):
        for each in data.values() if isinstance(data, dict) else data:
            yield from within(each)


def parts(data):
    return [each for each in within(data) if isinstance(each, dict) and "kind" in each]


def rates(model):
    """Each rate, or factor of one, and whether a profile in it reads age."""
    for rate, by_age in whole_rates(model):
        if by_age and "of_time" in rate:
            yield from ((rate["of_age"], True), (rate["of_time"], False))
        else:
            yield rate, by_age


def whole_rates(model):
    for name in ("forcing", "importation"):
        yield model.get(name), False
    for flow in model["flows"].values():
        if flow["kind"] == "Infection":
            yield flow["transmission"], False
            for weight in (flow.get("susceptibility"), *infectivities(flow).values()):
                yield weight, reads_age(weight)
        elif flow["kind"] in ("Transition", "Death"):
            yield flow["rate"], reads_age(flow["rate"])
        else:
            yield next((flow[name] for name in ("rate", "rates", "doses") if name in flow), None), False


def breaks(profile):
    ends = [profile.get("flat_after", []), profile.get("breaks", []), profile.get("knots", [])]
    return [each for each in within(ends) if isinstance(each, float)]


def is_per_group(profile):
    leading = [profile.get(name, 0) for name in ("mean", "scale", "median", "fraction", "base", "start")]
    leading += profile.get("parameters", [])
    return any(map(np.ndim, leading)) or np.ndim(profile.get("values", 0)) > 1


def profile_kinds(model):
    interval = np.diff(model["times"]).max()
    for rate, by_age in rates(model):
        axis = "age" if by_age else "time"
        for profile in parts(rate):
            kind = profile["kind"]
            if kind == "List":
                yield f"a list of profiles of {axis}"
            if kind in ("Sum", "Product"):
                yield f"{kind} of {axis} with a {'profile' if parts(profile['parts'][1]) else 'number'}"
            if kind == "Table":
                yield "a table"
            if kind in ("Piecewise", "Spline") and "period" in profile:
                yield f"{kind} that repeats"
            if kind in PROFILES:
                yield f"{kind} of {axis}"
                yield f"{kind} {'per group' if is_per_group(profile) else 'shared'}"
            if not by_age and kind == "Hump" and profile["width"] <= interval / 25:
                yield "a narrow hump"
            if not by_age and kind == "Seasonal" and profile["period"] <= interval:
                yield "a short period"
            if by_age and kind in ("Gamma", "Weibull") and profile["shape"] < 1:
                yield "a singular hazard"


def break_kinds(model):
    max_ages = {each["max_age"] for each in parts(model["start"]) if each["kind"] == "ByAge"}
    for axis, others, name in (("age", max_ages, "max_age"), ("time", model["times"], "an output")):
        seen = set()
        along = [rate for rate, by_age in rates(model) if by_age == (axis == "age")]
        for own in map(breaks, parts(along)):
            if len(set(own)) < len(own):
                yield f"a break of {axis} twice in a profile"
            if seen & set(own):
                yield f"a break of {axis} in two profiles"
            if set(others) & set(own):
                yield f"a break at {name}"
            if any(isinstance(each, Nudged) for each in own):
                yield f"a nudged break of {axis}"
            seen |= set(own)


def infection_kinds(flow):
    yield from (option for option in OPTIONS if option in flow)
    if len(infectivities(flow)) > 1:
        yield f"by as a {type(flow['by']).__name__}"
    if "delay" in flow:
        yield "a matrix of delays" if np.ndim(flow["delay"]) else "one delay"
    if isinstance(flow["transmission"], dict):
        yield f"transmission by {flow['transmission']['kind']}"
    weights = [("infectivity", each) for each in infectivities(flow).values()]
    for role, weight in (*weights, ("susceptibility", flow.get("susceptibility"))):
        if isinstance(weight, dict):
            yield f"{role} of {'age' if reads_age(weight) else 'time'}{' and time' * ('of_time' in weight)}"


def flow_kinds(model):
    yield from (name for name in ("forcing", "importation") if name in model)
    flows = model["flows"].values()
    left = [flow["source"] for flow in flows if flow["kind"] == "Transition" and reads_age(flow["rate"])]
    if len(set(left)) < len(left):
        yield "competing exits by age"
    for flow in flows:
        yield flow["kind"]
        if flow["kind"] == "Infection":
            yield from infection_kinds(flow)
        if flow["kind"] == "Transition" and reads_age(flow["rate"]) and "of_time" in flow["rate"]:
            yield "an exit by age and time"
        if flow["kind"] == "Pulse":
            yield (
                "seeding"
                if flow["source"] is None
                else f"Pulse of {'a share' if 'share' in flow else 'people'}"
            )
        if flow["kind"] == "Move":
            yield "Move in time" if isinstance(flow["rates"], dict) else "Move at constant rates"
        if flow["kind"] in ("Move", "Ageing") and "continued_from" in model:
            yield "movement in a continued run"
        if flow["kind"] in ("Move", "Ageing") and model["start"]["kind"] != "Initial":
            yield "movement at an equilibrium"
        if flow["kind"] == "Death":
            yield "Death of several" if len(sources(flow)) > 1 else "Death of one"
        if flow["kind"] == "Flow":
            yield f"Flow {flow['formula']}"
            if any(map(breaks, parts(flow["rate"]))):
                yield f"Flow that reads breaks from a {flow['held']}"


def start_kinds(model):
    start = model["start"]
    yield start["kind"]
    for amount in start.get("compartments", {}).values():
        yield amount["kind"] if isinstance(amount, dict) else "numbers"
    if isinstance(start.get("population"), dict):
        yield "two populations"
    if "history" in start:
        yield "history as a function" if isinstance(start["history"], dict) else "history as numbers"
    if "continued_from" in model:
        yield "a continued run"


def kinds_of(model):
    found = {f"groups: {len(model['groups'])}"}
    return found.union(profile_kinds(model), break_kinds(model), flow_kinds(model), start_kinds(model))


EVERY_KIND = {
    *(f"groups: {count}" for count in (1, 2, 3)),
    *(f"{kind} {how}" for kind in PROFILES for how in ("of age", "shared", "per group")),
    *(f"{kind} of time" for kind in PROFILES),
    *("a list of profiles of age", "a list of profiles of time"),
    *("a narrow hump", "a short period", "a singular hazard"),
    *("a break of age twice in a profile", "a break of age in two profiles", "a nudged break of age"),
    *("a break of time twice in a profile", "a break of time in two profiles", "a nudged break of time"),
    *("a break at max_age", "a break at an output"),
    *("Transition", "competing exits by age", "Birth", "Death of one", "Death of several"),
    *("Infection", *OPTIONS, "by as a list", "by as a dict", "one delay", "a matrix of delays"),
    *("transmission by Contacts", "transmission by OverTime", "forcing", "importation"),
    *("infectivity of age", "infectivity of time", "susceptibility of age", "susceptibility of time"),
    *("Flow mass_action", "Flow gathering", "Flow limited", "Flow campaign", "Flow arrivals"),
    *("Flow that reads breaks from a field", "Flow that reads breaks from a closure"),
    *("numbers", "ByLabel", "Fraction", "ByAge", "history as numbers", "history as a function"),
    *("equilibrium", "AtEquilibrium", "a continued run", "two populations"),
    *("Move at constant rates", "Move in time", "Ageing"),
    *("movement in a continued run", "movement at an equilibrium"),
    *("Transfer", "a table", "Pulse of a share", "Pulse of people", "seeding", "transmission by Settings"),
    *(
        f"{kind} of {axis} with a {other}"
        for kind in ("Sum", "Product")
        for axis in ("age", "time")
        for other in ("number", "profile")
    ),
    *("Piecewise that repeats", "Spline that repeats", "an exit by age and time"),
    *("infectivity of age and time", "susceptibility of age and time"),
}
