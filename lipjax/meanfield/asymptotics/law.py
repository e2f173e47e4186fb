"""The law of the gap as N grows, computed from the model. Nothing is simulated."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lipjax.bandit import MAX_ARMS, Bandit, require_long_run
from lipjax.errors import LipjaxError, checked_integer, listing
from lipjax.meanfield.asymptotics import (
    dominant_paths,
    fluctuations,
    periodic_arms,
    plateaus,
    prefactors,
    with_costs,
)
from lipjax.meanfield.asymptotics.best_law import BestLaw, best_law
from lipjax.meanfield.asymptotics.borders import UPPER, Region
from lipjax.meanfield.asymptotics.forecast.curve import Forecast, forecasts, root_law_constant
from lipjax.meanfield.asymptotics.large_deviations import Route
from lipjax.meanfield.attractors.verdict import (
    STARTS,
    AttractorReport,
    check_attractor,
    field_of,
)
from lipjax.policies import Policy
from lipjax.solve import Relaxation, priority_orders, relax
from lipjax.solve.relaxation import check_bandit

LAWS = ("exponential", "power", "plateau", "zero", "undetermined")
_TOLERANCE = 1e-6  # of a rate, relative to its size
_ROUNDED_UP = 1e-6  # of the passive share: it stands for what M = ⌈αN⌉ adds at a large N
_LONG_NUMBER = 1e9
_MANY_STATES = 64  # past this the verdict takes most of the time, so it tries fewer starts
_SURENESS = {
    "proved": "The attractor is proved to be global.",
    "supported": "The law is only as sure as the attractor, which is supported but not proved.",
    "fails": "The law is only as sure as the search for attractors, which can miss one.",
}
_EVEN_PHASES = (
    "Some arms come round in a fixed period, so the mean field keeps their phases and has no "
    "single limit. The law is that of even phases, as at the stationary start, and is only as "
    "sure as a sample of starts. Uneven phases can last very long, and lose more while they do."
)
_WHOLE = "where αN and the types' counts are whole"


@dataclass(frozen=True, repr=False)
class GapLaw:
    """How the gap between the bound and a policy's reward behaves as N grows.

    `rate` is c in exp(−cN), b in N^−b, or the height of a plateau. With a `prefactor` A, the gap
    tends to A·N^−3/2·exp(−cN) where αN and the types' counts are whole. `onset` is 1/c, at which
    the gap begins to fall exponentially. From N = `holds_from` on, the formula is right to within
    a factor of 2, and without a prefactor, c is the rate that counts. `rate_range` holds the lowest
    and the highest plateau among the attractors. Under a power law the gap is about
    `constant`·N^−1/2, by the forecast. What does not apply, or is not known, is None.

    With costs, the law is a plateau, N^−1/2, or 1/N, which stands for that or anything faster.
    `unspent` is then the share of the gap that is budget left unspent.
    """

    law: str  # one of `LAWS`
    evidence: str
    verdict: str  # on the attractor
    rate: float | None = None
    prefactor: float | None = None
    onset: float | None = None
    rate_range: tuple[float, float] | None = None
    holds_from: float | None = None
    constant: float | None = None
    unspent: float | None = None

    def at(self, n_arms: float | Iterable[float]) -> Forecast:
        """The forecast of the gap at one N or at several. It is an approximation.

        It has `.gap`, `.log10_gap` and `.n_arms`. Where it cannot be trusted it is NaN, and
        `.reason` says why.
        """
        several = isinstance(n_arms, Iterable) and not isinstance(n_arms, str)
        several = several and getattr(n_arms, "ndim", 1) > 0
        listed = list(n_arms) if several else [n_arms]  # type: ignore[arg-type, list-item]
        sizes = [checked_integer("the number of arms N", n, 2, MAX_ARMS) for n in listed]
        (curve,) = forecasts([self._report], sizes, routes=[vars(self).get("_routes")])
        return curve if several else curve[0]

    @property
    def best_law(self) -> str:
        """The fastest that any policy's gap can fall on this model: one of `LAWS`."""
        return self._best.law

    @property
    def best_rate(self) -> float | None:
        """The `rate` of `best_law`."""
        return self._best.rate

    @property
    def best_evidence(self) -> str:
        """Why `best_law` is what it is."""
        return self._best.evidence

    @cached_property
    def _best(self) -> BestLaw:
        if self._report.bandit.has_costs:
            return BestLaw("undetermined", None, "")
        is_lip = self._report.policy.order is priority_orders.lagrangian
        known = self.rate if is_lip and self.law == "exponential" else None
        return best_law(relax(self._report.bandit), known, self.law == "zero")

    @cached_property
    def _report(self) -> AttractorReport:
        """`law_of` sets it. It is no field, so that a law compares and converts as its numbers."""
        raise LipjaxError("this GapLaw was not made by gap_law, so it does not know its model")

    @property
    def formula(self) -> str:
        """The law in a few words."""
        if self.law == "exponential" and self.prefactor is not None:
            return f"gap ≈ {self.prefactor:.5g} · N^−3/2 · exp(−{self.rate:.6g} N)"
        if self.law == "exponential":
            return f"gap ≈ exp(−{self.rate:.6g} N), up to a power of N"
        if self.law == "power" and self.rate == 1:
            return "gap = O(1/N)"
        if self.law == "power":
            return f"gap ≈ {self.constant:.2g} · N^−1/2" if self.constant else "gap ∝ N^−1/2"
        if self.law == "plateau":
            return f"gap → {self.rate:.6g}"
        return "gap = 0" if self.law == "zero" else "no law was established"

    @property
    def scope(self) -> str:
        """The N for which the formula is claimed. Empty if nothing is known of that."""
        if self.law == "power" and self.holds_from:
            return f"from N ≈ {_size(self.holds_from)}"
        if self.law != "exponential":
            return ""
        if self.holds_from is None:
            return f"as N → ∞, {_WHOLE}"
        closeness = "" if self.prefactor is None else f"within a factor of {prefactors.FACTOR} "
        return f"{closeness}from N ≈ {_size(self.holds_from)}, {_WHOLE}"

    def __repr__(self) -> str:
        return f"GapLaw({self.law}: {self.formula})"

    def _repr_html_(self) -> str:
        return f"<p><b>{self.law}</b>: {self.formula}</p><p>{html.escape(self.evidence)}</p>"


def gap_law(bandit: Bandit, policy: str | Policy = "lip") -> GapLaw:
    """The law of a priority policy's gap as N grows.

    - `exponential`: a loss needs a rare swing of the counts, away from a global attractor.
    - `power`: the attractor lies on a border, so ordinary noise makes it lose.
    - `plateau`: the limit earns less than the bound.
    - `zero`: no loss can occur in the long run.
    - `undetermined`: none of these could be established, and the evidence says why.
    """
    require_long_run(check_bandit(bandit), "the law of the gap")
    starts = STARTS if bandit.n_states <= _MANY_STATES else STARTS // 20
    return law_of(check_attractor(bandit, policy, starts=starts))


def law_of(report: AttractorReport, relaxation: Relaxation | None = None) -> GapLaw:
    """`gap_law`, for a verdict that is already decided. `relaxation` is that of its bandit."""
    relaxation = relaxation or relax(report.bandit)
    if report.bandit.has_costs:
        found = with_costs.decide(report, relaxation)._asdict()
        if found["law"] != "undetermined":
            found["evidence"] += f" {_SURENESS[report.verdict]}"
        law = GapLaw(verdict=report.verdict, **found)
    elif (law := _decided(report, relaxation)).law == "power":
        law = replace(law, constant=root_law_constant(report, relaxation))
    vars(law)["_report"] = report
    return law


def _decided(report: AttractorReport, relaxation: Relaxation) -> GapLaw:
    verdict = report.verdict
    field = field_of(relaxation, report.policy)
    point = report.attractors[0].points[0] if report.fixed_point is None else report.fixed_point
    region = Region(field, relaxation, point[field.kept])
    if not region.index.any() and region.slot_loss == 0:
        evidence = "Every index is 0, so all policies earn the bound in the long run, at every N."
        return GapLaw("zero", evidence, verdict)
    periodic = verdict in ("undecided", "fails") and periodic_arms.attract_up_to_phases(
        region, report
    )
    if verdict == "undecided" and not periodic:
        return GapLaw("undetermined", f"The attractor is undecided. {report.evidence}", verdict)
    try:
        if verdict == "fails" and not periodic:
            return _without_global_attractor(region, report)
        return _with_global_attractor(region, report, periodic)
    except dominant_paths.Undetermined as reason:
        return GapLaw("undetermined", f"No law is claimed: {reason}.", verdict)


def _without_global_attractor(region: Region, report: AttractorReport) -> GapLaw:
    heights = plateaus.heights(region, report)
    span = min(heights), max(heights)
    evidence = f"There is no global attractor. {report.evidence} "
    if span[0] == 0:
        if span[1] == 0:
            evidence += "All attractors that were found earn the bound."
        else:
            evidence += f"One attractor earns the bound, and another falls {span[1]:.4g} short."
        evidence += " The law depends on where the noise keeps the arms, which is not computed."
        return GapLaw("undetermined", evidence, report.verdict, rate_range=span)
    if span[1] - span[0] <= dominant_paths.SAME_RATE * span[1]:
        evidence += f"Wherever the arms settle, they earn {heights[0]:.6g} less than the bound."
    else:
        evidence += (
            f"The attractors earn from {span[0]:.6g} to {span[1]:.6g} less than the bound. The "
            f"height given is that of the one which most starts reach. In the very long run the "
            f"noise may favour another."
        )
    evidence += f" {_SURENESS[report.verdict]}"
    return GapLaw("plateau", evidence, report.verdict, heights[0], rate_range=span)


def _with_global_attractor(region: Region, report: AttractorReport, periodic: bool) -> GapLaw:
    """If `periodic`, it is global only up to the phases of periodic arms."""
    verdict, sureness = report.verdict, _EVEN_PHASES if periodic else _SURENESS[report.verdict]
    loses = region.loses_among(region.occupied)
    if loses and (height := plateaus.height(region, region.mu[None])):
        evidence = (
            f"The mean field settles where it earns {height:.6g} less than the bound, as the "
            f"policy acts there against the sign of the Lagrangian index or leaves slots unused."
        )
        span = height, height
        return GapLaw("plateau", f"{evidence} {sureness}", verdict, height, rate_range=span)
    if region.degenerate and fluctuations.cause_losses(region):
        evidence = (
            "The fixed point earns the bound but is degenerate: the states above a border take "
            "exactly the budget. Their count swings by about √N, and every arm too many or too "
            "few can lose."
        )
        if loses:
            evidence += " A plateau too low to resolve may lie beneath that."
        if late := fluctuations.holds_from(region):
            evidence += (
                f" But that border is almost free to cross, and up to about N = {_size(late)} a "
                f"dearer one can carry the gap."
            )
        return GapLaw("power", f"{evidence} {sureness}", verdict, 0.5, holds_from=late)
    if loses:
        raise dominant_paths.Undetermined(
            "the policy loses at its fixed point, but only in states so rare that the height of "
            "this plateau is lost in rounding"
        )
    if periodic and periodic_arms.is_noiseless(region):
        evidence = f"The arms move without noise, and come to lose nothing {_WHOLE}."
        if region.degenerate:
            evidence += " At other N, a few can keep losing, for a gap of the order of 1/N."
        return GapLaw("zero", f"{evidence} {sureness}", verdict)
    rounding = ""
    try:
        found, direct = dominant_paths.cheapest(region, _TOLERANCE, whole=False)
    except dominant_paths.OnlyTouched:
        found, direct = dominant_paths.cheapest(region, _TOLERANCE)
        if not found and not _rounding_is_harmless(report):
            raise
        rounding = (
            f" The border on the other side can be touched but not passed, {_WHOLE}. At other N, "
            f"rounding can open it, and the gap can fall more slowly."
        )
    if not found:
        evidence = (
            "The fixed point earns the bound, and from there the noise can never carry the arms "
            "over a border beyond which they would lose."
        )
        return GapLaw("zero", f"{evidence} {sureness}", verdict)
    rate = float(found[0].rate)
    prefactor = prefactors.prefactor(region, found) if direct else None
    validity = prefactors.validity(region, found)
    evidence = _describe(region, report.bandit, found, direct) + _delay(region, found[0], validity)
    evidence += f"{rounding} {sureness}"
    law = GapLaw("exponential", evidence, verdict, rate, prefactor, 1 / rate, None, validity.n_arms)
    vars(law)["_routes"] = dominant_paths.Routes(found, direct)  # `at` need not search again
    return law


def _rounding_is_harmless(report: AttractorReport) -> bool:
    """Whether no loss can occur with M rounded up, either. Several types round in too many ways."""
    bandit = report.bandit
    if np.count_nonzero(bandit.shares) > 1:
        return False
    rounded = bandit.replace(budget=bandit.budget + _ROUNDED_UP * (1 - bandit.budget))
    try:
        region = dominant_paths.stable_region(relax(rounded), report.policy)
        return (
            region is not None and not dominant_paths.cheapest(region, _TOLERANCE, 0, False).found
        )
    except (
        dominant_paths.Undetermined,
        LipjaxError,
    ):  # the rounded problem may have no bound, or no order
        return False


def _describe(region: Region, bandit: Bandit, found: list[Route], direct: bool) -> str:
    route, field = found[0], region.field
    if route.border.side == UPPER:
        event = "the states that should act take more than the budget"
    else:
        event = "the states that may act cannot fill the budget"
    if region.degenerate:
        split = "It is degenerate, but loses on neither side"
    elif region.level == field.n_eligible:
        split = "It leaves slots unused"
    else:
        states = np.flatnonzero(field.kept)[region.split_states]
        split = f"It splits {'the tied states' if len(states) > 1 else 'state'} "
        split += listing((_label(bandit, state) for state in states), 4)
    sentences = [
        f"The fixed point is stable and earns the bound. {split}.",
        f"The likeliest loss is that {event}, for which a share {route.border.margin:.3g} of the "
        f"arms has to move.",
    ]
    if len(found) > 1:
        sentences.append("A loss on the other side is just as likely.")
    if not direct:
        sentences.append(
            "Nearer borders cost nothing. The rate is that of the straight path through them, "
            "which no detour in a search could beat. The true rate cannot be higher."
        )
    sentences.append(f"Below N ≈ {_size(1 / route.rate)} the gap can look like a power of N.")
    return " ".join(sentences)


def _delay(region: Region, route: Route, validity: prefactors.Validity) -> str:
    """Why the formula holds only late, if a price is the cause."""
    price = region.price(route.border, route.end)
    if rival := validity.rival:
        return (
            f" An arm over that border loses only {price:.3g}. Until the formula holds, most of "
            f"the gap comes from a less likely one, with the rate {rival.rate:.4g}, at which an "
            f"arm loses {rival.price:.3g}."
        )
    if validity.early_price is not None:
        return (
            f" The first arm over that border loses {price:.3g}, but its state is seldom held. At "
            f"first an arm loses about {validity.early_price:.2g}, so the formula holds only late."
        )
    return ""


def _size(n_arms: float) -> str:
    return f"{max(n_arms, 1):,.0f}" if n_arms < _LONG_NUMBER else f"{n_arms:.2g}"


def _label(bandit: Bandit, state: int) -> str:
    k = bandit.type_of[state]
    arm = bandit.arms[k]
    label = repr(arm.states[state - bandit.offsets[k]])
    return label if len(bandit.arms) == 1 else f"{label} of {arm.name!r}"
