"""How `--help` is laid out: the groups of commands and of flags, and an example of each command."""

from typer.core import TyperCommand, TyperOption

# Each command is the module of that name. The tests run these examples.
COMMANDS = {
    "Ask about a model": {
        "index": "nonindexable --budget 0.3",
        "law": "nonindexable --budget 0.5",
        "sweep": "nonindexable --budget 0.5 --policy lip,myopic --n 10,1e3 --out results",
        "survey": "nonindexable cycle --budgets 0.3,0.5 --n 100 --out results",
        "attractor": "nonindexable --budget 0.4",
    },
    "Act and learn": {
        "estimate": "examples/visits.csv --budget 0.3 --save model.json",
        "schedule": "examples/outreach.csv examples/today.csv --active 3",
        "learn": "nonindexable --algorithm model --seeds 2",
    },
    "Studies and set-up": {
        "run": "examples/study.toml --dry-run",
        "plot": "results",
        "models": "--json",
        "devices": "--json",
    },
}

# A flag in none of these is the command's own, and is listed first.
_FLAGS = {
    "The problem": "--budget --budgets --at-most --horizon --discount --set",
    "Random arms": "--random --states --concentration",
    "Simulation": "--engine --steps --burn-in --seeds --seed --rtol --max-steps --start",
    "Reading files": "--order --encoding",
    "Cluster": "--workers --scheduler",
    "Output": "--out --save --json",
}
_GROUP_OF = {flag: group for group, flags in _FLAGS.items() for flag in flags.split()}


class Grouped(TyperCommand):
    """A command that lists its flags by group."""

    def __init__(self, *arguments: object, **settings: object) -> None:
        super().__init__(*arguments, **settings)  # type: ignore[arg-type]
        options = [own for own in self.params if isinstance(own, TyperOption)]
        simulates = any("--steps" in own.opts for own in options)
        for own in options:
            if own.opts[0] != "--seed" or simulates:
                own.rich_help_panel = _GROUP_OF.get(own.opts[0])
