"""The oracle's profiles, from their formulas and SciPy, as the mean over each cell of a mesh from 0.

A profile is a dict of its `kind` and its arguments. For a smooth one the value at the middle of the
cell stands for the mean; a waiting time, whose hazard may be singular, has its exact mean.
"""

import formulas
import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

ALONG_THE_AXIS = ("breaks", "knots", "values")  # arguments whose last axis is not over groups


def piecewise(x, breaks, values, period=None):
    return values[np.searchsorted(breaks, x if period is None else x % period, side="right") % len(values)]


def spline(x, knots, values, period=None, ends="natural"):
    if period is not None:
        around = np.append(knots, knots[0] + period), np.log(np.append(values, values[0]))
        return np.exp(CubicSpline(*around, bc_type="periodic")(x))
    logarithm = CubicSpline(knots, np.log(values), bc_type="not-a-knot" if ends == "free" else "natural")
    return np.exp(logarithm(np.clip(x, knots[0], knots[-1])))


def hump(x, base, height, centre, width):
    return base + height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def decay(x, start, end, scale):
    return end + (start - end) * np.exp(-x / scale)


def seasonal(x, amplitude, period, peak, mean):
    return mean * (1 + amplitude * np.cos(2 * np.pi * (x - peak) / period))


def gamma(x, mean, shape):
    # The floor keeps the logarithm finite at ages that nobody reaches.
    return -np.log(np.maximum(stats.gamma.sf(x, shape, scale=mean / shape), 1e-300))


def weibull(x, shape, scale):
    return (x / scale) ** shape


def log_normal(x, median, sigma):
    return -stats.lognorm.logsf(x, sigma, scale=median)


VALUES = {"Piecewise": piecewise, "Spline": spline, "Hump": hump, "Decay": decay, "Seasonal": seasonal}
CUMULATIVES = {"Gamma": gamma, "Weibull": weibull, "LogNormal": log_normal}


def means(rate, edges):
    """The mean of a number or a profile between consecutive `edges`, of shape (*groups, cell)."""
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    if not isinstance(rate, dict):
        return np.multiply.outer(rate, np.ones_like(middles))
    kind = rate["kind"]
    if kind == "List":
        return np.stack([means(entry, edges) for entry in rate["entries"]])
    if kind in ("Sum", "Product"):
        first, second = (means(each, edges) for each in rate["parts"])
        return first + second if kind == "Sum" else first * second
    if kind == "Table":
        values = np.pad(np.divide(rate["counts"], np.diff(rate["edges"])), ((0, 0), (1, 1)))
        return values[:, np.searchsorted(rate["edges"], middles)]
    if kind == "Function":
        return evaluated(rate, middles)
    if kind == "Partial":
        cumulative = np.cumulative_sum(means(rate["rate"], edges) * widths, axis=-1, include_initial=True)
        staying = 1 + np.asarray(rate["fraction"])[..., None] * np.expm1(-cumulative)
        return -np.diff(np.log(staying)) / widths
    if kind in CUMULATIVES:
        return np.diff(group_by_group(CUMULATIVES[kind], edges, rate)) / widths
    return group_by_group(VALUES[kind], middles, rate)


def evaluated(function, x):
    """A formula with its parameters at each of `x`, of shape (*groups, x)."""
    parameters = [np.asarray(each)[..., None] for each in function["parameters"]]
    return getattr(formulas, function["formula"])(np, x, *parameters)


def group_by_group(formula, x, profile):
    arguments = {name: np.asarray(value) for name, value in profile.items() if name != "kind"}
    shapes = {name: a.shape[:-1] if name in ALONG_THE_AXIS else a.shape for name, a in arguments.items()}
    groups = np.broadcast_shapes(*shapes.values())
    result = np.empty((*groups, len(x)))
    for group in np.ndindex(groups):
        own = {name: value[group] if shapes[name] else value for name, value in arguments.items()}
        result[group] = formula(x, **own)
    return result
