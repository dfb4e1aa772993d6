"""The jaxepi model and start that the plain data of a random model describe."""

import functools
import operator

import formulas
import jax.numpy as jnp
import numpy as np
from random_models import LABELS
from random_rates import Nudged

import jaxepi as je


class Drawn(je.AbstractModel):
    given: dict  # each flow, or for a `Flow` that reads a field, the function that makes it
    read: dict  # those fields

    def flows(self):
        return {
            name: flow(self.read[name]) if name in self.read else flow for name, flow in self.given.items()
        }


@functools.cache
def in_jax(formula):
    return functools.partial(getattr(formulas, formula), jnp)


def of_one_argument(formula, parameters):
    return lambda x: in_jax(formula)(x, *map(np.asarray, parameters))


def flow(source, target, formula, rate, parameters, breaks, held):
    def reading(rate):
        def fn(time, people):
            return in_jax(formula)(time, people, rate(time) if callable(rate) else rate, *parameters)

        return je.Flow(source, target, fn, breaks=breaks)

    if held == "field":
        return reading
    if isinstance(rate, list):
        rate = je.OverTime(rate) if any(map(callable, rate)) else np.asarray(rate)
    return reading(rate)


def function(formula, parameters, **options):
    return je.Function(in_jax(formula), *parameters, **options)


def by_age(formula, max_age, parameters, **options):
    return je.ByAge(in_jax(formula), max_age, *parameters, **options)


def operand(rate):
    """A list has no arithmetic."""
    return je.Transition("A", "B", rate).rate if isinstance(rate, list) else rate


def table(edges, counts):
    """With its columns in another order than the model's groups."""
    groups = LABELS[: len(counts)][::-1]
    columns = np.transpose(counts[::-1])
    return je.Table(edges[:-1], edges[1:], columns, columns, groups)


# The kinds that are not simply jaxepi's class of that name, called with the arguments.
MAKERS = {
    "Flow": flow,
    "Function": function,
    "ByAge": by_age,
    "History": of_one_argument,
    "Response": of_one_argument,
    "List": lambda entries: entries,
    "Sum": lambda parts: operator.add(*map(operand, parts)),
    "Product": lambda parts: operator.mul(*map(operand, parts)),
    "OverAgeAndTime": lambda of_age, of_time: operand(of_age) * of_time,
    "Settings": lambda contacts, courses: sum(map(operator.mul, contacts, courses)),
    "Table": table,
    "ByLabel": lambda people: people,
    "Initial": lambda compartments, **options: je.Initial(**options, **compartments),
}


def built(data):
    if isinstance(data, Nudged):
        return data * (1 + data.by)
    if isinstance(data, list):
        return [built(each) for each in data]
    if not isinstance(data, dict):
        return data
    arguments = {name: built(value) for name, value in data.items() if name != "kind"}
    if "kind" not in data:
        return arguments
    maker = MAKERS.get(data["kind"]) or getattr(je, data["kind"])
    return maker(**arguments)


def model_of(data):
    flows = data["flows"]
    read = {name: built(flow["rate"]) for name, flow in flows.items() if flow.get("held") == "field"}
    options = {name: built(data[name]) for name in ("forcing", "importation") if name in data}
    return Drawn(built(flows), read, groups=data["groups"], **options)


def start_of(data, model):
    kind, first = data["start"]["kind"], data["times"][0]
    if kind == "equilibrium":
        return je.equilibrium(model, at=first)
    if kind == "AtEquilibrium":
        return je.AtEquilibrium(at=first)
    return built(data["start"])
