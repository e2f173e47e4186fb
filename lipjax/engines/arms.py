"""The public functions of the `arms` engine, which is in `kernels/arms.py`."""

from lipjax.engines.kernels.arms import init, prepare, step

__all__ = ["init", "prepare", "step"]
