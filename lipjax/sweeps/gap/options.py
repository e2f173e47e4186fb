"""How a gap is measured: the settings of `sweep`, checked."""

from dataclasses import dataclass

from lipjax.engines import registry
from lipjax.engines.runtime.driver import MAX_STEPS
from lipjax.errors import LipjaxError, checked_integer, unknown


@dataclass(frozen=True)
class Options:
    engine: str = "auto"
    steps: int | None = None
    burn_in: int | None = None
    seeds: int = 32
    seed: int = 0
    rtol: float | None = None
    max_steps: int | None = None
    start: str = "stationary"

    def __post_init__(self) -> None:
        if self.engine not in (engines := [registry.AUTO, *registry.ENGINES, registry.FORECAST]):
            raise unknown("engine", self.engine, engines)
        checked: dict[str, object] = {
            "start": str(self.start),
            "seed": checked_integer("seed", self.seed, 0),
        }
        checked["seeds"] = checked_integer(
            "seeds", self.seeds, 1 if self.rtol is None else 2, 10**7
        )
        for name, least in ("steps", 1), ("burn_in", 0), ("max_steps", 1):
            if (value := getattr(self, name)) is not None:
                checked[name] = checked_integer(name, value, least, MAX_STEPS // 2)
        if self.rtol is not None and not (isinstance(self.rtol, float) and 0 < self.rtol < 1):
            raise LipjaxError(f"rtol must be between 0 and 1, not {self.rtol!r}")
        vars(self).update(checked)
