"""What a sweep found for one policy, in words."""

import math

import numpy as np
import xarray as xr

from lipjax.estimates.fits import LawFit, local_power

_NAMED_POWERS = {0.5: "1/√N", 1.0: "1/N"}
_ABOUT = 0.1  # of a power of N: one that is nearer than this gets its name


def summary(own: xr.Dataset) -> list[str]:
    """Clauses on one policy's result [n_arms]. The law comes first, or else the fit last."""
    law, verdict = own.law.item(), own.verdict.item()
    has_law = law not in ("", "undetermined")
    clauses = [_law(own)] if has_law else []
    if verdict:
        clauses += [f"global attractor: {verdict}", _limit(own)]
    if law == "undetermined":
        clauses.append("no law of the gap could be computed: `lipjax law` says why")
    if not has_law and own.n_arms.size > 2:
        fit = LawFit(own.fit.item(), own.fit_rate.item())
        clauses.append(f"over the largest N measured, the gap {fit}")
    return clauses


def degeneracy(result: xr.Dataset) -> str:
    """A sentence on the relaxed plans of a sweep under a horizon or a discount."""
    measured = result.isel(n_arms=(result.stopped != "missing").any("policy").values)
    firsts = measured.degenerate_step.max("policy").sortby("n_arms").to_series()
    found = firsts[firsts >= 0]
    if found.empty:
        return (
            "The relaxed plan is not degenerate at any step, so the gap of lip falls faster than "
            "1/√N once N is large"
        )
    if len(found) == len(firsts):
        return (
            f"The relaxed plan is degenerate, first at step {found.iloc[-1]}, so the gap of lip "
            f"may fall only as 1/√N"
        )
    places = ", ".join(f"N = {n:,} (first at step {step})" for n, step in found.items())
    return (
        f"The relaxed plan is degenerate at {places}, and not at the other N, whose start and "
        f"budget round differently. Where it is, the gap of lip may be of the order of 1/√N"
    )


def rounded_onset(onset: float) -> str:
    """It is only a scale, so it gets two digits."""
    return f"{max(float(f'{onset:.2g}'), 1):,.0f}"


def _law(own: xr.Dataset) -> str:
    law, rate = own.law.item(), own.law_rate.item()
    if law == "zero":
        return "no loss can occur as N grows, so the gap is 0"
    if law == "power":
        return "the gap falls as 1/√N, since the fixed point is degenerate"
    if law == "plateau":
        return f"the gap levels off at {rate:.4g}"
    prefactor, onset = own.law_prefactor.item(), own.law_onset.item()
    formula = f"exp(−{rate:.5g}·N)"
    if not math.isnan(prefactor):
        formula = f"{prefactor:.4g}·N^−3/2·{formula}"
    tail = f"exponentially from N ≈ {rounded_onset(onset)}, as {formula}"
    early = (own.n_arms.values < onset) & (own.warning.values == "")
    power = local_power(
        own.n_arms.values, np.where(early, own.gap.values, np.nan), own.gap_se.values
    )
    if not power > 0:
        return f"the gap falls {tail}"
    where = "here" if own.n_arms.values.max() < onset else "at first"
    return f"the gap falls about as {_power(power)} {where}, and {tail}"


def _power(power: float) -> str:
    names = (name for value, name in _NAMED_POWERS.items() if abs(power - value) < _ABOUT * value)
    return next(names, f"N^−{power:.1f}")


def _limit(own: xr.Dataset) -> str:
    reward, gap = own.mean_field_reward.item(), own.mean_field_gap.item()
    if math.isnan(reward):
        return "the mean-field reward depends on which attractor the noise favours"
    short = "the bound" if gap == 0 else f"{gap:.4g} short of the bound"
    return f"the mean-field reward is {reward:.8g}, {short}"
