"""Three ways to run a policy: arm by arm, by counts, and exactly.

`arms` and `counts` are pure `prepare`, `init` and `step` functions, which can be jitted, vmapped
and scanned in other code, inside `with jax.enable_x64():`.
"""

from lipjax.engines import arms, counts

__all__ = ["arms", "counts"]
