"""Random numbers, breaks and profiles, as plain data.

A profile, a flow or a start is a dict of its `kind`, which is jaxepi's name for it, and its arguments.
"""

import numpy as np

# Breaks come from so few values that they often meet each other, the outputs, delays and `max_age`.
AGES = (1.0, 2.5, 5.0, 10.0)
TIMES = (7.5, 10.0, 12.0, 15.0, 20.0)
WAITS = ("Gamma", "Weibull", "LogNormal", "Partial")
SHAPES = ("Piecewise", "Spline", "Hump", "Decay", "Seasonal", "Function")


def part(kind, **arguments):
    return {"kind": kind, **arguments}


class Nudged(float):
    """A break that jaxepi gets a relative `by` away from where the oracle has it."""

    def __new__(cls, value, by):
        self = super().__new__(cls, value)
        self.by = by
        return self

    def __repr__(self):
        return f"Nudged({float(self)}, {self.by})"


class Dice:
    """The random choices of one model. `shape` is `()` for all groups alike, else the axes over groups."""

    def __init__(self, generator):
        self.generator = generator
        self.groups = self.pick(1, 2, 3)
        self.nudges = self.chance(0.35)

    def chance(self, probability):
        return bool(self.generator.random() < probability)

    def pick(self, *options):
        return options[self.generator.integers(len(options))]

    def between(self, low, high, shape=()):
        return self.generator.uniform(low, high, shape).round(3).tolist()

    def times(self, level, low, high, shape=()):
        """`level` times a factor from `low` to `high`."""
        return np.multiply(level, self.between(low, high, shape)).tolist()

    def shape(self):
        return (self.groups,) if self.groups > 1 and self.chance(0.5) else ()

    def number(self, level):
        return self.times(level, 0.7, 1.3, self.shape())

    def nudged(self, value):
        if not (self.nudges and self.chance(0.5)):
            return value
        return Nudged(value, self.pick(-1, 1) * self.pick(1e-12, 1e-11, 1e-10, 1e-9, 1e-8))

    def breaks(self, axis, count, shape=()):
        if shape:
            return [self.breaks(axis, count, shape[1:]) for _ in range(shape[0])]
        chosen = self.generator.choice(axis, count, replace=False)
        return [self.nudged(value) for value in sorted(chosen.tolist())]

    def profile(self, level, axis, kinds):
        """A profile near `level` along `axis`: shared, with arguments per group, or a list."""
        if self.groups > 1 and self.chance(0.25):
            entries = [PROFILES[self.pick(*kinds)](self, level, axis, ()) for _ in range(self.groups)]
            if self.chance(0.3):
                entries[-1] = level
            return part("List", entries=entries)
        if self.chance(0.2):
            return self.combined(level, axis, kinds)
        return PROFILES[self.pick(*kinds)](self, level, axis, self.shape())

    def combined(self, level, axis, kinds):
        """A profile times or plus a number or another profile."""
        adding = self.chance(0.4)
        first = PROFILES[self.pick(*kinds)](self, 0.7 * level if adding else level, axis, self.shape())
        other = 0.3 * level if adding else 1.0
        second = PROFILES[self.pick(*SHAPES)](self, other, axis, self.shape())
        return part("Sum" if adding else "Product", parts=[first, self.pick(second, self.number(other))])

    def table(self, level):
        """Counts by group at about `level` per unit of time."""
        edges = [2.5, *sorted(self.generator.choice(TIMES, 3, replace=False).tolist()), 25.0]
        counts = self.times(np.reshape(level, (-1, 1)) * np.diff(edges), 0.3, 1.7, (self.groups, 4))
        return part("Table", edges=edges, counts=counts)

    def over_age_and_time(self, level, kinds=SHAPES):
        return part("OverAgeAndTime", of_age=self.of_age(level, kinds), of_time=self.over_time(1.0))

    def of_age(self, level, kinds=SHAPES):
        return self.profile(level, AGES, kinds)

    def of_time(self, level, kinds=SHAPES):
        return self.profile(level, TIMES, kinds)

    def over_time(self, level, kinds=SHAPES):
        return part("OverTime", profile=self.of_time(level, kinds))


def gamma(dice, level, axis, shape):
    stages = dice.pick(0.8, 1.5, 2, 3, 4.5, 10, 25) if axis is AGES else dice.pick(2, 3)
    return part("Gamma", mean=dice.times(1 / level, 0.8, 1.3, shape), shape=stages)


def weibull(dice, level, axis, shape):
    power = dice.pick(0.8, 1.5, 2, 2.5, 3) if axis is AGES else 2
    scale = 1 / level if axis is AGES else np.sqrt(30 / level)
    return part("Weibull", shape=power, scale=dice.times(scale, 0.8, 1.3, shape))


def log_normal(dice, level, axis, shape):
    return part("LogNormal", median=dice.times(1 / level, 0.8, 1.2, shape), sigma=dice.between(0.25, 0.6))


def partial(dice, level, axis, shape):
    inner = dice.pick(gamma, log_normal, piecewise, None)
    rate = inner(dice, level, axis, dice.pick((), shape)) if inner else level
    return part("Partial", rate=rate, fraction=dice.between(0.5, 0.95, shape))


def repeating(dice, kind, level, shape):
    period = dice.pick(2.5, 7.0, 12.0)
    points = [0.5, *sorted(dice.generator.choice([1.0, 1.5, 2.0], dice.pick(1, 2), replace=False).tolist())]
    count = len(points) + (kind == "Piecewise" and dice.chance(0.5))
    points = (np.array(points) * (period // 2.5)).tolist()
    values = dice.times(np.asarray(level)[..., None], 0.7, 1.4, (*shape, count))
    return part(kind, **{"breaks" if kind == "Piecewise" else "knots": points}, values=values, period=period)


def piecewise(dice, level, axis, shape):
    if axis is TIMES and dice.chance(0.25):
        return repeating(dice, "Piecewise", level, shape)
    if dice.nudges and dice.chance(0.3):
        twice = dice.pick(*axis)
        breaks = [twice, Nudged(twice, dice.pick(1e-12, 1e-10, 1e-8))]
    else:
        breaks = dice.breaks(axis, dice.pick(1, 2, 3), dice.pick((), shape))
    count = np.shape(breaks)[-1] + 1
    factors = np.array(dice.between(0.4, 1.8, (*shape, count)))
    if dice.chance(0.3):
        factors[..., dice.pick(*range(count - 1))] = 0
    return part("Piecewise", breaks=breaks, values=(np.asarray(level)[..., None] * factors).tolist())


def spline(dice, level, axis, shape):
    if axis is TIMES and dice.chance(0.25):
        return repeating(dice, "Spline", level, shape)
    count = dice.pick(2, 3, 4)
    values = dice.times(np.asarray(level)[..., None], 0.7, 1.4, (*shape, count))
    return part("Spline", knots=dice.breaks(axis, count, dice.pick((), shape)), values=values)


def hump(dice, level, axis, shape):
    width = dice.pick(0.1, 0.2, 1.0, 3.0)
    height = dice.pick(0.3 / width, 0.5 / width) if width < 1 else dice.pick(-0.5, 1.0)
    base, height = dice.times(level, 0.8, 1.1, shape), dice.times(np.multiply(level, height), 0.7, 1.3, shape)
    return part("Hump", base=base, height=height, centre=dice.between(axis[0], axis[-1]), width=width)


def decay(dice, level, axis, shape):
    start, end = dice.times(level, 0.2, 2.5, shape), dice.times(level, 0.6, 1.2, shape)
    return part("Decay", start=start, end=end, scale=dice.pick(0.25, 2.0, 10.0))


def seasonal(dice, level, axis, shape):
    period = dice.pick(1.0, 2.5, 7.0, 30.0, 365.25) if axis is TIMES else dice.pick(7.0, 30.0)
    amplitude, mean = dice.between(0.2, 0.8, shape), dice.times(level, 0.9, 1.1, shape)
    return part("Seasonal", amplitude=amplitude, period=period, peak=dice.between(0, period), mean=mean)


def function(dice, level, axis, shape):
    formula = dice.pick("ramp", "window", "sigmoid")
    levels = [dice.times(level, 0.5, 1.2, shape), dice.times(level, 0.6, 1.8, shape)]
    if formula == "sigmoid":
        return part("Function", formula=formula, parameters=[*levels, dice.pick(*axis), dice.pick(0.5, 2.0)])
    breaks = dice.breaks(axis, 1 if formula == "ramp" else 2)
    flat = {"flat_after": breaks[-1]} if dice.chance(0.5) else {}
    return part("Function", formula=formula, parameters=[*levels, *breaks], breaks=breaks, **flat)


PROFILES = {
    "Gamma": gamma,
    "Weibull": weibull,
    "LogNormal": log_normal,
    "Partial": partial,
    "Piecewise": piecewise,
    "Spline": spline,
    "Hump": hump,
    "Decay": decay,
    "Seasonal": seasonal,
    "Function": function,
}
