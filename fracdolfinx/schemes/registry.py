"""The schemes by name."""

from fracdolfinx.core.errors import InputError, UnusedRate
from fracdolfinx.schemes.l1 import L1
from fracdolfinx.schemes.l2 import L2
from fracdolfinx.schemes.l2_1sigma import L21Sigma
from fracdolfinx.schemes.radau import Radau
from fracdolfinx.schemes.scheme import Feature, Scheme
from fracdolfinx.temporal.derivatives import ABOVE_ONE

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (L1(), L21Sigma(), L2(), Radau())}
DEFAULT_SCHEME = L1.name


def best_for(feature: Feature) -> Scheme:
    """The scheme of the highest degree that supports this feature."""
    return max((s for s in SCHEMES.values() if s.supports(feature)), key=lambda s: s.degree)


def choices_for(feature: Feature, instead_of: Scheme) -> str:
    """The names of the schemes that support it, leaving out those of a lower degree if possible."""
    least = min(instead_of.degree, best_for(feature).degree)
    able = (s.name for s in SCHEMES.values() if s.supports(feature) and s.degree >= least)
    return " or ".join(map(repr, able))


def require_support(scheme: Scheme, feature: Feature, what: str, otherwise: str = "") -> None:
    """Refuse `what` if the scheme lacks the feature that it needs, and name one that has it."""
    if not scheme.supports(feature):
        advice = f"use scheme {choices_for(feature, scheme)}"
        advice += f", or {otherwise}" if otherwise else ""
        raise InputError(f"scheme '{scheme.name}' does not support {what}; {advice}")


def advice_above_one(scheme: Scheme) -> str:
    """What to tell a run of first order in time, in which an order has turned out to exceed 1."""
    if scheme.supports(Feature.SECOND_ORDER):
        return "Where an order exceeds 1 only for a moment, give initial_rate, even if it is 0"
    return f"Orders up to 2 need scheme '{best_for(Feature.SECOND_ORDER).name}'"


def require_use_of_rate(highest_order: float) -> None:
    """Refuse an initial rate in an equation that decides u_t at the start itself."""
    if highest_order <= ABOVE_ONE:
        raise UnusedRate(
            "initial_rate needs inertia, a second derivative or an order above 1, and the highest "
            f"order of the memory is {highest_order:g}; remove it"
        )
