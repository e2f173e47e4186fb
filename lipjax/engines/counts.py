"""The public functions of the `counts` engine, which is in `kernels/counts.py`."""

from lipjax.engines.kernels.counts import init, prepare, step

__all__ = ["init", "prepare", "step"]
