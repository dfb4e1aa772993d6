"""What a report leads with where transmission varies: the reproduction number over time."""

import functools
from collections.abc import Sequence

import numpy as np

from ..inference.over_time import Course, Landmark, landmarks
from ..plots.reproduction import reproduction_numbers
from ..text import listed, moment, number, span
from .content import Block, Headline, Picture

_MOST_STRETCHES = 4


def _when(point: Landmark) -> str:
    return f"{'on' if isinstance(point.time, np.datetime64) else 'at'} {moment(point.time)}"


def _where(course: Course) -> str:
    return f" in {course.within}" if course.within else ""


def headlines(course: Course) -> list[Headline]:
    points = landmarks(course)
    labels = {"highest": "Highest effective R", "last": "Latest effective R"}
    return [
        Headline(
            label + _where(course),
            number(points[name].estimate),
            f"{_when(points[name])}; 95% interval {span(points[name].lower, points[name].upper)}",
        )
        for name, label in labels.items()
    ]


def picture(found: Sequence[Course]) -> list[Block]:
    if not found:
        return []
    effective = {each.within: each.effective for each in found}
    basic = {each.within: each.basic for each in found if each.basic is not None}
    caption = (
        "The effective reproduction number: the cases that one case would cause if the susceptible people "
        "and all rates stayed as they are at that time. The band is a 95% interval at each point."
    )
    if basic:
        caption += " The dashed line is R0 at the same rates, in a population without infection."
    return [Picture(functools.partial(reproduction_numbers, effective, basic), caption)]


def findings(course: Course) -> list[str]:
    first, highest, last = (
        f"{number(point.estimate)} {_when(point)}" for point in landmarks(course).values()
    )
    path = f"goes from {first} to {last}"
    if highest not in (first, last):
        path = f"starts at {first}, is highest at {highest} and ends at {last}"
    data = course.effective
    sides = {"above": data["lower"].values > 1, "below": data["upper"].values < 1}
    clear = [
        f"{side} 1 {_stretches(data['time'].values, each)}" for side, each in sides.items() if each.any()
    ]
    certain = f"lies {'; it lies '.join(clear)}" if clear else "holds 1 throughout"
    return [
        f"Rates vary in time{_where(course)}, so no one R0 describes the outbreak. The effective "
        f"reproduction number {path}.",
        f"Its 95% interval {certain}.",
    ]


def _stretches(times: np.ndarray, holds: np.ndarray) -> str:
    if holds.all():
        return "throughout"
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2).tolist()
    texts = [
        f"from {moment(times[start])} to {moment(times[end - 1])}"
        if end - start > 1
        else f"around {moment(times[start])}"
        for start, end in edges
    ]
    if len(texts) > _MOST_STRETCHES:
        return f"in {len(texts)} stretches, the last {texts[-1]}"
    return listed(texts)
