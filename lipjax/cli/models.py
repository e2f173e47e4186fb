from lipjax.cli import flags, output


def command(json: flags.Json = False) -> None:
    """List the built-in models, and the parameters that --set can change."""
    from lipjax.formats.models import parameters
    from lipjax.models import BUILT_IN

    rows = []
    for name, build in BUILT_IN.items():
        bandit, about = build(), (build.__doc__ or "").partition("\n")[0]
        size = {"types": len(bandit.arms), "states": bandit.arms[0].n_states}
        rows.append({"name": name, **size, "budget": bandit.budget, "description": about})
    defaults = {name: parameters.defaults(build) for name, build in BUILT_IN.items()}
    if json:
        pairs = zip(rows, defaults.values(), strict=True)
        output.as_json({"models": [row | {"parameters": own} for row, own in pairs]})
        return
    output.table(list(rows[0]), (list(row.values()) for row in rows), left=5)
    output.say()
    settings = [
        (name, " ".join(parameters.shown(*item) for item in own.items()))
        for name, own in defaults.items()
        if own
    ]
    output.table(["name", "parameters and their defaults, for --set NAME=VALUE"], settings, left=2)
