from lipjax.cli import flags, output


def command(json: flags.Json = False) -> None:
    """List the built-in models."""
    from lipjax.models import BUILT_IN

    rows = []
    for name, build in BUILT_IN.items():
        bandit, about = build(), (build.__doc__ or "").partition("\n")[0]
        size = {"types": len(bandit.arms), "states": bandit.arms[0].n_states}
        rows.append({"name": name, **size, "budget": bandit.budget, "description": about})
    if json:
        output.as_json({"models": rows})
    else:
        output.table(list(rows[0]), (list(row.values()) for row in rows), left=5)
