"""What a sweep found, in words. A claim about particular N is first checked against their rows."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from lipjax.errors import listing
from lipjax.estimates import fits
from lipjax.estimates.intervals import log10_of
from lipjax.meanfield.asymptotics import prefactors

_NAMED_POWERS = {0.5: "1/√N", 1.0: "1/N"}
_SAME_POWER = 0.03  # a power of N that is nearer than this gets its name
_CLOSE = 0.25  # of the gap: a formula that is further off does not describe a row
_DEEPEST = 1000  # cN up to which five digits of c fix the formula to a few per cent
_ROUNDED = 0.05  # of the budget: a row whose M/N is further off is one of another problem
_SAME_GAP = 1e-3  # of the larger: two attractors with gaps this close need not be told apart
_LONG_NUMBER = 1e9
_SAME_BOUND = 1e-7  # of its size, which is about what a table shows


class _Rows(NamedTuple):
    """One policy's rows by rising N. Gaps are in log10, and NaN where they cannot be relied on."""

    n_arms: np.ndarray
    gap: np.ndarray  # the forecast, on its engine
    error: np.ndarray
    forecast: np.ndarray
    measured: bool

    @classmethod
    def of(cls, own: xr.Dataset) -> "_Rows":
        gap, error = log10_of(own.gap.values, own.gap_se.values)
        if "log10_gap" in own:
            gap = np.where(own.warning.values == "", own.log10_gap.values, np.nan)
            error = own.log10_gap_se.values
        forecast = own.log10_forecast.values if "log10_forecast" in own else np.nan * gap
        measured = not (own.engine == "forecast").any()
        return cls(own.n_arms.values, gap, np.nan_to_num(error), forecast, measured)

    @property
    def source(self) -> str:
        return "the gap measured" if self.measured else "the forecast"


def summary(own: xr.Dataset) -> list[str]:
    """Sentences on one policy's result [n_arms]. The law comes first, or else the fit last."""
    own = own.sortby("n_arms")
    own = own.isel(n_arms=(own.stopped != "missing").values)
    rows, law, verdict = _Rows.of(own), _text(own, "law"), _text(own, "verdict")
    has_law = law not in ("", "undetermined")
    sentences = _LAWS[law](own, rows) if has_law else []
    if has_law and (share := _number(own, "law_unspent")) >= 0:
        sentences.append(f"{share:.0%} of that gap is budget left unspent")
    if verdict:
        sentences += [f"global attractor: {verdict}", _limit(own), _attractors(own)]
    if law == "undetermined":
        sentences.append("no law of the gap could be computed: `lipjax law` says why")
    if not has_law and rows.measured and len(rows.n_arms) > 2:
        sentences.append(_fit(own, rows))
    sentences += _withheld(own)
    return [sentence for sentence in sentences if sentence]


def advice(result: xr.Dataset) -> str:
    """A sentence that names the policy to try, if the sweep shows LIP failing and lacks it."""
    names = result.policy.values.tolist()
    if "lip" not in names or "lookahead" in names or "actions" in result.attrs:
        return ""
    own = result.sel(policy="lip")
    if _text(own, "verdict") != "fails" and _text(own, "law") != "plateau":
        return ""
    return "Try the policy lookahead, which steers out of lip's cycles and traps"


def degeneracy(result: xr.Dataset) -> str:
    """A sentence on the relaxed plans of a sweep under a horizon or a discount."""
    measured = result.isel(n_arms=(result.stopped != "missing").any("policy").values)
    firsts = measured.degenerate_step.max("policy").sortby("n_arms").to_series()
    found = firsts[firsts >= 0]
    if found.empty:
        return (
            "At these N the relaxed plan is not degenerate at any step. If that lasts as N grows, "
            "the gap of lip falls faster than 1/√N"
        )
    if len(found) == len(firsts) and found.nunique() == 1:
        return (
            f"The relaxed plan is degenerate, first at step {found.iloc[0]}, so the gap of lip "
            f"may fall only as 1/√N"
        )
    places = ", ".join(f"N = {n:,} (first at step {step})" for n, step in found.items())
    if len(found) == len(firsts):
        return (
            f"The relaxed plan is degenerate at {places}, so the gap of lip may fall only as 1/√N"
        )
    return (
        f"The relaxed plan is degenerate at {places}, and not at the other N, whose start and "
        f"budget round differently. Where it is, the gap of lip may be of the order of 1/√N"
    )


def rounded_budgets(result: xr.Dataset) -> dict[int, float]:
    """M/N by N, where M is rounded up so far that the row is really one of another budget."""
    if "actions" in result.attrs:  # budgets of costs are not rounded
        return {}
    n_active = result.n_active.max("policy") if "policy" in result.dims else result.n_active
    shares = (n_active / result.n_arms).sortby("n_arms").to_series()
    return shares[shares > (1 + _ROUNDED) * result.attrs["budget"]].to_dict()


def rounded_onset(onset: float) -> str:
    """It is only a scale, so it gets two digits."""
    if onset >= _LONG_NUMBER:
        return f"{onset:.2g}"
    return f"{max(float(f'{onset:.2g}'), 1):,.0f}"


def _text(own: xr.Dataset, name: str) -> str:
    """Results of earlier releases lack some fields."""
    return own[name].item() if name in own else ""


def _number(own: xr.Dataset, name: str) -> float:
    return own[name].item() if name in own else math.nan


def _sizes(n_arms: np.ndarray) -> str:
    return f"N = {listing((f'{n:,}' for n in n_arms), 6)}"


def _span(n_arms: np.ndarray) -> str:
    if len(n_arms) == 1:
        return f"at N = {n_arms[0]:,}"
    return f"from N = {n_arms[0]:,} to {n_arms[-1]:,}"


def _exponential(own: xr.Dataset, rows: _Rows) -> list[str]:
    rate, prefactor, onset = (_number(own, f"law_{key}") for key in ("rate", "prefactor", "onset"))
    scale = f"the gap falls exponentially from N ≈ {rounded_onset(onset)}"
    if math.isnan(prefactor):
        law = [f"{scale}, in the end as exp(−{rate:.5g}·N) times a power of N"]
    else:
        sizes = rows.n_arms.astype(float)
        formula = math.log10(prefactor) - 1.5 * np.log10(sizes) - rate * sizes / math.log(10)
        agreement = _agreement(rows, np.where(rate * sizes < _DEEPEST, formula, np.nan))
        law = [
            f"{scale}, which is one over its rate",
            f"as N → ∞ it tends to {prefactor:.4g}·N^−3/2·exp(−{rate:.5g}·N){agreement}",
            _holds_from(own, rows, formula),
        ]
    return [*law, _before_onset(own, rows, onset)]


def _holds_from(own: xr.Dataset, rows: _Rows, formula: np.ndarray) -> str:
    """What the law says of its formula's range, if no row says otherwise."""
    first = _number(own, "law_holds_from")
    is_off = np.abs(formula - rows.gap) > math.log10(prefactors.FACTOR)
    if math.isnan(first) or (is_off & (rows.n_arms >= first)).any():
        return ""
    return (
        f"the formula should be within a factor of {prefactors.FACTOR} from N ≈ "
        f"{rounded_onset(first)}, where αN and the types' counts are whole"
    )


def _power(own: xr.Dataset, rows: _Rows) -> list[str]:
    law = "as N grows the gap falls as 1/√N, since the fixed point is degenerate"
    if _number(own, "law_rate") == 1:
        return ["as N grows the gap falls as 1/N or faster, since only whole arms make it lose"]
    constant = _number(own, "law_constant")
    if not constant > 0:
        return [law]
    agreement = _agreement(rows, np.log10(constant / np.sqrt(rows.n_arms)))
    return [law, f"the forecast of that limit is {constant:.4g}/√N{agreement}"]


def _plateau(own: xr.Dataset, rows: _Rows) -> list[str]:
    """Among several attractors, the long run is that of the one which the noise favours."""
    least, most = _number(own, "least_attractor_gap"), _number(own, "most_attractor_gap")
    height = _number(own, "favoured_gap" if _differ(least, most) else "law_rate")
    if math.isnan(height):
        return [f"as N grows the gap levels off, between {least:.4g} and {most:.4g}"]
    sentence = f"the gap levels off at {height:.4g}"
    seen = np.flatnonzero(np.isfinite(rows.gap))
    if len(seen) and height > 0 and not _is_close(rows.gap[seen[-1]] - math.log10(height)):
        n_arms, gap = rows.n_arms[seen[-1]], 10 ** rows.gap[seen[-1]]
        sentence += f" as N → ∞. At N = {n_arms:,} {rows.source} is {gap:.3g}"
    return [sentence]


def _zero(own: xr.Dataset, rows: _Rows) -> list[str]:
    losing = rows.n_arms[np.isfinite(rows.gap) | (own.gap.values > 0)]
    if not len(losing):
        return ["no loss can occur as N grows, so the gap is 0"]
    return [
        f"no loss can occur near the limit as N grows, but the gap is not 0 at {_sizes(losing)}"
    ]


_LAWS = {"exponential": _exponential, "power": _power, "plateau": _plateau, "zero": _zero}


def _is_close(log10_ratio: np.ndarray) -> np.ndarray:
    return (math.log10(1 - _CLOSE) <= log10_ratio) & (log10_ratio <= math.log10(1 + _CLOSE))


def _agreement(rows: _Rows, formula: np.ndarray) -> str:
    """The end of a sentence on how a formula's log10 values [n_arms] meet the largest rows."""
    compared = np.isfinite(formula) & np.isfinite(rows.gap)
    if not compared.any():
        return ""
    n_arms, ratios = rows.n_arms[compared], formula[compared] - rows.gap[compared]
    first = np.flatnonzero(~_is_close(ratios)).max(initial=-1) + 1
    if first < len(n_arms):
        miss = math.ceil(100 * np.abs(10 ** ratios[first:] - 1).max())
        return f", which is within {max(miss, 1)}% of {rows.source} {_span(n_arms[first:])}"
    ratio = (
        f"{float(f'{10 ** ratios[-1]:.2g}'):,g}" if abs(ratios[-1]) < 6 else f"1e{ratios[-1]:.0f}"
    )
    return f". At N = {n_arms[-1]:,} that formula is {ratio} times {rows.source}"


def _before_onset(own: xr.Dataset, rows: _Rows, onset: float) -> str:
    """The forecast's slope, unless measured rows contradict it or show one over more N."""
    early = (rows.n_arms < onset) & ~np.isin(rows.n_arms, list(rounded_budgets(own)))
    n_arms, gap, error = rows.n_arms[early], rows.gap[early], rows.error[early]
    measured = fits.steady_power(n_arms, gap, error)
    forecast = fits.steady_power(n_arms, rows.forecast[early], np.zeros(len(n_arms)))
    if forecast is not None and (measured is None or len(forecast.n_arms) >= len(measured.n_arms)):
        inside = np.isin(n_arms, forecast.n_arms)
        if forecast.describes(n_arms[inside], gap[inside], error[inside]):
            return f"by the forecast, it falls about as {_named(forecast)}"
    return "" if measured is None else f"the gap measured falls about as {_named(measured)}"


def _named(found: fits.SteadyPower) -> str:
    near = (name for b, name in _NAMED_POWERS.items() if abs(found.power - b) < _SAME_POWER)
    return f"{next(near, f'N^−{found.power:.2f}')} {_span(found.n_arms)}"


def _limit(own: xr.Dataset) -> str:
    reward, gap = own.mean_field_reward.item(), own.mean_field_gap.item()
    if math.isnan(reward):
        return "the mean-field reward depends on which attractor the noise favours"
    bound = "the bound"
    if not np.isclose(own.bound, reward + gap, rtol=_SAME_BOUND, atol=_SAME_BOUND * gap).any():
        bound += " as N → ∞"  # whole arms give every row another one
    short = bound if gap == 0 else f"{gap:.4g} short of {bound}"
    several = _differ(_number(own, "least_attractor_gap"), _number(own, "most_attractor_gap"))
    return f"the mean-field reward{' from this start' * several} is {reward:.8g}, {short}"


def _differ(gap: float, other: float) -> bool:
    return abs(gap - other) > _SAME_GAP * max(gap, other)


def _attractors(own: xr.Dataset) -> str:
    least, most = _number(own, "least_attractor_gap"), _number(own, "most_attractor_gap")
    if not _differ(least, most):
        return ""
    several = f"there are several attractors, with gaps from {least:.4g} to {most:.4g}"
    favoured, from_start = _number(own, "favoured_gap"), own.mean_field_gap.item()
    if math.isnan(favoured):
        return f"{several}. It is not known in which of them the noise settles"
    which = "one that earns the bound" if favoured == 0 else f"the one with a gap of {favoured:.4g}"
    other = ", and not in the one that this start leads to" * _differ(favoured, from_start)
    return f"{several}. In trial runs the noise settled in {which}{other}"


def _fit(own: xr.Dataset, rows: _Rows) -> str:
    if (rows.gap == -np.inf).all():
        return "the gap is 0 at every N measured"
    fit = fits.LawFit(own.fit.item(), own.fit_rate.item())
    gaps = np.where(np.isnan(rows.gap), np.nan, own.gap.values)
    used = rows.n_arms[fits.usable(rows.n_arms, gaps, own.gap_se.values)[-fits.FEWEST :]]
    where = "" if fit.law == "undetermined" else f", {_span(used)}"
    return f"over the largest N measured{where}, the gap {fit}"


def _withheld(own: xr.Dataset) -> list[str]:
    """Why a priority policy has no forecast. Other policies never have one."""
    if "forecast_reason" not in own or not _text(own, "verdict") or "actions" in own.attrs:
        return []
    reasons = own.forecast_reason.values
    return [
        f"no forecast at {_sizes(own.n_arms.values[reasons == reason])}: {reason}"
        for reason in dict.fromkeys(reasons[reasons != ""].tolist())
    ]
