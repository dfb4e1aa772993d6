"""A digest of a problem, which is the same in every process of one installation.

Values, labels and settings are taken as they are. `reads` says what the users' code among them reads.
"""

import dataclasses
import datetime
import enum
import hashlib
from collections.abc import Iterator, Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .reads import Reads, is_record, reads

_PLAIN = (str, bytes, int, float, complex, range, np.dtype, datetime.date, datetime.timedelta, enum.Enum)


def fingerprint(*problem: object) -> Reads:
    digest = hashlib.sha256()
    code: list[object] = []
    for part in _parts(problem, code):
        digest.update(len(part).to_bytes(8, "little") + part)
    read = reads(code)
    digest.update(read.digest.encode())
    return Reads(digest.hexdigest(), read.sure)


def is_key(value: object) -> bool:
    """Whether it is a random key, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key)


def _parts(value: object, code: list[object]) -> Iterator[bytes]:
    """The bytes of a value. Whatever is not data is added to `code`."""
    yield b"ndarray" if isinstance(value, jax.Array) else type(value).__name__.encode()
    if value is None or isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, jax.Array) and is_key(value):
        yield np.asarray(jax.random.key_data(value)).tobytes()
    elif isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind != "O":
        yield f"{value.dtype} {value.shape}".encode() + np.asarray(value).tobytes()
    elif (contents := _contents(value)) is None:
        code.append(value)
    else:
        for each in contents:
            yield from _parts(each, code)
        yield b""


def _contents(value: PyTree) -> list[object] | None:
    """What a container of data holds; `None` for anything else."""
    if isinstance(value, type):
        return None
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, np.ndarray):
        return [value.tolist()]
    if isinstance(value, Mapping):
        return [(key, value[key]) for key in sorted(value, key=str)]
    if isinstance(value, eqx.Module) or is_record(value):
        fields = [(field, getattr(value, field.name, None)) for field in dataclasses.fields(value)]
        # Checkpoints of a release that lacked an `added` field keep their digest.
        return [type(value), *(held for field, held in fields if not field.metadata.get("added") or held)]
    if hasattr(value, "to_numpy"):  # pandas, with its labels
        return [value.to_numpy(), *(list(axis) for axis in getattr(value, "axes", ()))]
    if hasattr(value, "gather_pytree_data_fields"):  # a prior, which flattens in an order that varies
        names = {*value.gather_pytree_data_fields(), *value.gather_pytree_aux_fields()}
        return [type(value), {name: vars(value).get(name) for name in names}]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), value.children()]
    return None
