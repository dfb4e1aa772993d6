"""What a study asks for after its fit: `[multi_start]`, `[profile_likelihood]`, `[sample]`, `[forecast]`.

Each table holds the arguments of the `FitResult` method of its name. Their values are checked as the study
is read, and against the model and the data before the fit, so that no mistake shows only after long work.
"""

import math

from ..errors import InputError, unknown
from ..estimation.loop import Settings, failed_start
from ..estimation.record import FitRecord
from ..estimation.wald import quantile
from ..free.priors import check_count, seed_of, whole
from ..free.space import entries_of
from ..inference.result import FitResult
from ..likelihood.problem import FitProblem
from ..parameters import has_parameters
from ..profiles.rates import as_profile, without_time
from ..solver.resolution import Resolution
from ..text import listed
from .document import TomlTable, at, table
from .values import Builder, call, parameters_of

# In the order in which they run, each with the arguments that need code or are the command's to give.
_LEFT_OUT = {
    "multi_start": ("progress",),
    "profile_likelihood": ("progress", "lower", "upper"),
    "sample": ("progress", "checkpoint"),
    "forecast": (),
}
FOLLOW_UPS = tuple(_LEFT_OUT)
FROM_SAMPLE = "sample"  # the `source` of a forecast that stands for the study's posterior
MOST_DEPTH = 20  # as the sampler has it

Asked = dict[str, TomlTable]  # the arguments of each, by its name


def read_follow_ups(build: Builder, document: TomlTable) -> Asked:
    asked: Asked = {}
    for name, left_out in _LEFT_OUT.items():
        if name in document:
            method = getattr(FitResult, name)
            asked[name] = build.arguments(table(document[name], name), name, method, f"[{name}]", left_out)
            with at(name):
                _check_values(name, with_defaults(name, asked[name]))
    source = asked.get("forecast", {}).get("source")
    if source is not None and not (isinstance(source, str) and source == FROM_SAMPLE and "sample" in asked):
        raise InputError(
            f'forecast.source: can only be "{FROM_SAMPLE}", for the draws of a [sample] in this study; leave '
            "it out for draws from the curvature at the optimum"
        )
    return asked


def with_defaults(name: str, given: TomlTable) -> TomlTable:
    return {key: each.default for key, each in parameters_of(getattr(FitResult, name)).items()} | given


def _check_values(name: str, arguments: TomlTable) -> None:
    for key, value in arguments.items():
        if has_parameters(value):
            raise InputError(f"{key} holds a Free, but nothing is estimated here; give its value")
    if "key" in arguments:
        seed_of(arguments["key"])
    if "level" in arguments:
        quantile(arguments["level"])
    if name == "multi_start":
        _check_multi_start(arguments)
    elif name == "profile_likelihood":
        _check_profiled(arguments)
    elif name == "sample":
        _check_tuning(arguments)
    else:
        whole(arguments["draws"], "draws", 2)
        if arguments["forcing"] is not None:
            call(as_profile, "a forcing", "forcing", without_time(arguments["forcing"]), "forcing")


def _check_multi_start(arguments: TomlTable) -> None:
    from ..uncertainty.multi_start import MAX_STARTS

    if whole(arguments["starts"], "starts") > MAX_STARTS:
        raise InputError(f"starts is {arguments['starts']:,}, and the limit is {MAX_STARTS:,}")
    if arguments["spread"] is not None and not 1 < arguments["spread"] < math.inf:
        raise InputError(f"spread is a factor above 1, such as 4, got {arguments['spread']!r}")


def _profiled(arguments: TomlTable) -> list[str]:
    of = arguments["of"]
    if of is None:
        return []
    names = of if isinstance(of, list) else [of]
    if not names or not all(isinstance(each, str) for each in names):
        raise InputError(f'of must be the name of a parameter, "r0", or a list of those; got {of!r:.80}')
    return names


def _check_profiled(arguments: TomlTable) -> None:
    if "r0" not in map(str.lower, _profiled(arguments)) and arguments["within"] is not None:
        raise InputError('within chooses the evidence for "r0", which is not in of; leave it out')


def _check_tuning(arguments: TomlTable) -> None:
    for key, least in {"draws": 8, "warmup": 0, "chains": 1, "max_depth": 1}.items():
        whole(arguments[key], key, least)
    if arguments["batch"] is not None:
        whole(arguments["batch"], "batch")
    if arguments["max_depth"] > MOST_DEPTH:
        raise InputError(f"max_depth is {arguments['max_depth']}, and the limit is {MOST_DEPTH}")
    if not 0 < arguments["target_accept"] < 1:
        raise InputError(
            f"target_accept must lie between 0 and 1, such as 0.9, got {arguments['target_accept']!r}"
        )


def check_against(problem: FitProblem, asked: Asked) -> None:
    """Refuse what the model and the data rule out. It takes the starting values, and solves nothing."""
    unfitted = FitRecord(problem, Settings(resolution=Resolution(steps=1)), failed_start(problem, ""))
    checks = {
        "multi_start": _check_box,
        "profile_likelihood": _check_names,
        "sample": _check_priors,
        "forecast": _check_scenario,
    }
    for name, check in checks.items():
        if name in asked:
            call(check, f"[{name}]", name, unfitted, with_defaults(name, asked[name]))


def _check_box(unfitted: FitRecord, arguments: TomlTable) -> None:
    from ..uncertainty.multi_start import starting_positions

    starting_positions(unfitted, 2, arguments["spread"], arguments["box"], 0)


def _check_names(unfitted: FitRecord, arguments: TomlTable) -> None:
    names = unfitted.problem.space.names
    for name in _profiled(arguments):
        if any(each == name or each.startswith((f"{name}[", f"{name}.")) for each in names):
            continue
        if name.lower() != "r0":
            raise InputError(f"of: {unknown('parameter', name, [*names, 'r0'], 'the fit')}")
        with at("within"):
            unfitted.template(arguments["within"])
        with at('of = "r0"'):
            unfitted.r0_arguments(None, None, arguments["within"])


def _check_priors(unfitted: FitRecord, arguments: TomlTable) -> None:
    space = unfitted.problem.space
    bare = [each.name for each in space.parameters if each.prior is None and entries_of(each.slot).size]
    if bare:
        raise InputError(
            f"sampling needs a prior on every parameter, and there is none on {listed(bare, 12)}; give each "
            'Free one, as in prior = { kind = "LogNormal", loc = -1, scale = 1 }'
        )
    chains, steps = arguments["chains"], arguments["draws"] + arguments["warmup"]
    check_count(chains * steps, space.size, f"{chains:,} chains of {steps:,} steps")


def _check_scenario(unfitted: FitRecord, arguments: TomlTable) -> None:
    from ..uncertainty.forecast import MAX_NUMBERS
    from ..uncertainty.scenario import scenario

    problem, _ = scenario(unfitted, arguments["until"], arguments["forcing"], arguments["overrides"])
    size = arguments["draws"] * sum(each.observation.table.lower.size for each in problem.observed())
    if size > MAX_NUMBERS:
        raise InputError(f"it has {size:,} numbers, and the limit is {MAX_NUMBERS:,}; use fewer draws")
