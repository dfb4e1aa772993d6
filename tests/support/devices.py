"""A stand-in for a GPU. Sizes are chosen for it, and the work still runs on the CPU."""

from types import SimpleNamespace

from jaxepi import parallel
from jaxepi.ensembles import batches
from jaxepi.uncertainty import nuts


def pretend_gpu(monkeypatch, **stats):
    """Without `stats` it does not tell its memory."""
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: stats or None)
    for module in (parallel, batches, nuts):
        monkeypatch.setattr(module, "accelerators", lambda: [device])
