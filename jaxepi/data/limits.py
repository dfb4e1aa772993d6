"""How much input the readers take. Each limit is checked before the memory for it is taken."""

from ..errors import InputError

LIMITS = {
    "bytes": 500_000_000,
    "rows": 5_000_000,
    "columns": 20_000,
    "cells": 100_000_000,
    "groups": 5_000,
    "intervals": 1_000_000,
    "counts": 20_000_000,
}


def check_limit(kind: str, amount: float, owner: str, cure: str = "keep only the part that you need") -> None:
    """Refuse `amount` things of a `kind` in `LIMITS` if that is too many."""
    if not amount <= LIMITS[kind]:
        raise InputError(f"{owner} has {amount:,.0f} {kind}, over the limit of {LIMITS[kind]:,}; {cure}")
