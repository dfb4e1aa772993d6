"""Keeping NumPy's products to one thread while a trial runs.

A trial takes thousands of small products in turn with calls to XLA. OpenBLAS shares each among threads that
spin while they wait, which gains nothing on an idle machine and costs several times the work on a busy one.
"""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Iterator

_SPELLINGS = ("scipy_openblas_{}64_", "scipy_openblas_{}", "openblas_{}64_", "openblas_{}")

_lock = threading.Lock()
_earlier: list[int] = []  # the numbers of threads that each trial under way has found


@functools.cache
def controls() -> tuple[Callable[[], int], Callable[[int], object]]:
    """What gets and sets the number of threads. Unless NumPy is seen to use OpenBLAS, they do nothing."""
    with contextlib.suppress(KeyError, OSError):
        library = ctypes.CDLL(sys.modules["numpy._core._multiarray_umath"].__file__)
        for spelling in _SPELLINGS:
            get, put = (
                getattr(library, spelling.format(f"{verb}_num_threads"), None) for verb in ("get", "set")
            )
            if get and put:
                return get, put
    return lambda: 1, lambda count: None


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The setting is the process's, so the last trial to end restores it."""
    get, put = controls()
    with _lock:
        _earlier.append(get())
        put(1)
    try:
        yield
    finally:
        with _lock:
            put(_earlier.pop())
