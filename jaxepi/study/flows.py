"""`[model]` with `kind = "Flows"`: a model that the study lists flow by flow.

A value that uses no parameter is built at once, and becomes a parameter itself, named after its place. So
every number has one name, by which a fit reports it and an override replaces it.
"""

import datetime
import re
from collections.abc import Mapping

from ..errors import InputError, unknown
from ..models.base import AbstractModel
from ..parameters import resolve
from ..serialise.listed_model import CALLABLE, Expression, Listing, evaluated, listed_model, may_name_a_field
from ..serialise.registry import FLOWS
from .document import MAX_DEPTH, TomlTable, table, within
from .values import VALUES, Builder, call, checked_keys, kind_of

_OF_EVERY_MODEL = ("groups", "forcing", "importation", "domain", "diffusion")
_COMPARTMENTS = ("source", "target", "by", "per", "compartments")  # the arguments that name some
_MAIN = ("rate", "rates", "doses", "profile", "of")  # those that add nothing to a parameter's name
_FIXED = ("period", "roughness")  # those that are never parameters
_MOST_PARTS = 5000  # of all expressions; parameters that use parameters multiply them


def read_flows(build: Builder, node: TomlTable) -> AbstractModel:
    table(node, "model", ("kind", "flows", "parameters", "compartment_groups", *_OF_EVERY_MODEL), "Flows")
    given = table(node.get("flows", {}), "model.flows")
    if not given:
        raise InputError('model: Flows needs [model.flows], such as recovery = { kind = "Transition", ... }')
    reader = _Reader(build, table(node.get("parameters", {}), "model.parameters"))
    flows = tuple((name, reader.flow(name, each)) for name, each in given.items())
    reader.refuse_unused()
    fields = dict(reader.fields)
    for key in (key for key in _OF_EVERY_MODEL if key in node):
        if reader.uses_parameter(node[key]):
            raise InputError(f"model.{key}: it is a parameter itself, so give its value here and not by use")
        fields[key] = build.value(node[key], within("model", key))
    own = table(node.get("compartment_groups", {}), "model.compartment_groups")
    for name, labels in own.items():
        if not isinstance(labels, list) or not all(isinstance(each, str) for each in labels):
            raise InputError(f"model.compartment_groups.{name}: must be a list of labels, got {labels!r:.80}")
    listing = Listing(flows, tuple((name, tuple(labels)) for name, labels in own.items()))
    return call(listed_model, "Flows", "model", listing, fields)


def _is_plain(node: object) -> bool:
    if isinstance(node, list):
        return bool(node) and all(map(_is_plain, node))
    return isinstance(node, str | bool | datetime.date)


class _Reader:
    def __init__(self, build: Builder, parameters: TomlTable) -> None:
        self.build = build
        self.parameters = parameters
        self.fields: dict[str, object] = {}
        self._read: dict[str, tuple[Expression, int]] = {}  # each parameter, and its number of parts
        self._open: list[str] = []
        self._parts = 0
        for name in parameters:
            place = within("model.parameters", name)
            if not may_name_a_field(name) or name in _OF_EVERY_MODEL:
                raise InputError(
                    f"{place}: a parameter's name is of letters, digits and _, and no word that Python or "
                    f'the model has a use for; try "{self._free_name(name)}"'
                )
            if build.has_entry(name):
                raise InputError(f"{place}: [data] has an entry of this name too; rename one of them")

    def flow(self, name: str, node: object) -> Expression:
        place = within("model.flows", name)
        expression = self._call(table(node, place), place, name, FLOWS)
        call(evaluated, expression[1], place, expression, resolve(self.fields))
        return expression

    def refuse_unused(self) -> None:
        for name in self.parameters:
            if name not in self._read:
                place = within("model.parameters", name)
                raise InputError(f'{place}: no flow uses it; give one {{ use = "{name}" }}, or remove it')

    def uses_parameter(self, node: object) -> bool:
        if isinstance(node, dict):
            used = node.get("use")
            return (isinstance(used, str) and used in self.parameters) or self.uses_parameter(
                [*node.values()]
            )
        return isinstance(node, list) and any(map(self.uses_parameter, node))

    def _call(self, node: TomlTable, place: str, name: str, kinds: Mapping[str, object]) -> Expression:
        kind = kind_of(node, place, kinds, None)
        if kind not in CALLABLE:
            raise InputError(f"{place}: a {kind} cannot use a parameter; give its values here")
        arguments = checked_keys({k: v for k, v in node.items() if k != "kind"}, place, CALLABLE[kind], kind)
        pairs = []
        for key, each in arguments.items():
            where = within(place, key)
            if key == "frequency_dependent" and not isinstance(each, bool):
                raise InputError(f"{where}: must be true or false, got {each!r:.80}")
            if key != "frequency_dependent" and isinstance(each, bool):
                raise InputError(f"{where}: cannot be {str(each).lower()}")
            if key in _COMPARTMENTS and not (_is_plain(each) or (key == "by" and isinstance(each, dict))):
                raise InputError(f"{where}: must name compartments, got {each!r:.80}")
            if key in _FIXED and isinstance(each, int | float):
                pairs.append((key, ("plain", each)))
            else:
                pairs.append((key, self._expression(each, where, name if key in _MAIN else f"{name}_{key}")))
        if kind in ("Pulse", "Transfer"):  # TOML has no None
            pairs += [(end, ("plain", None)) for end in ("source", "target") if end not in arguments]
        return "call", kind, tuple(pairs)

    def _expression(self, node: object, place: str, name: str, *, declared: bool = False) -> Expression:
        """`name` is for the parameter that this may become; a `declared` one is the study's own."""
        self._count(1, place)
        uses = self.uses_parameter(node)
        if isinstance(node, list) and (uses or _is_plain(node)):
            parts = enumerate(node)
            return "list", tuple(self._expression(each, within(place, i), f"{name}_{i}") for i, each in parts)
        if _is_plain(node):
            return "plain", node.isoformat() if isinstance(node, datetime.date) else node
        if isinstance(node, dict) and not {"kind", "use"} & set(node):
            if not place.endswith(".by"):
                raise InputError(
                    f'{place}: a table here needs a kind, such as kind = "Gamma" or "Free"; a value for each '
                    "group is a list"
                )
            pairs = [(c, self._expression(each, within(place, c), f"{name}_{c}")) for c, each in node.items()]
            return "mapping", tuple(pairs)
        if isinstance(node, dict) and uses:
            return self._call(node, place, name, VALUES) if "kind" in node else self._parameter(node, place)
        used = node.get("use") if isinstance(node, dict) else None
        if isinstance(used, str) and not self.build.has_entry(used):
            raise InputError(f"{place}: {unknown('parameter', used, self.parameters, '[model.parameters]')}")
        name = name if declared else self._free_name(name)
        self.fields[name] = self.build.value(node, place)
        return "field", name

    def _parameter(self, node: TomlTable, place: str) -> Expression:
        name = table(node, place, ("use",), "a table that uses a parameter")["use"]
        if name in self._open or len(self._open) > MAX_DEPTH // 4:
            raise InputError(
                f"{place}: the parameters go round or too deep: {' uses '.join([*self._open, name])}"
            )
        if name in self._read:
            self._count(self._read[name][1], place)
        else:
            before = self._parts
            self._open.append(name)
            found = self._expression(
                self.parameters[name], within("model.parameters", name), name, declared=True
            )
            self._open.pop()
            self._read[name] = found, self._parts - before
        return self._read[name][0]

    def _count(self, parts: int, place: str) -> None:
        self._parts += parts
        if self._parts > _MOST_PARTS:
            raise InputError(f"{place}: the flows come to over {_MOST_PARTS:,} values, which is the limit")

    def _free_name(self, wanted: str) -> str:
        name = re.sub(r"[^A-Za-z0-9_]", "_", wanted)
        name = name if name[:1].isalpha() else f"value_{name}"
        while not may_name_a_field(name) or name in (*_OF_EVERY_MODEL, *self.parameters, *self.fields):
            name += "_value"
        return name
