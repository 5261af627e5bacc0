"""The schemes by name."""

from fracdolfinx.core.errors import InputError
from fracdolfinx.schemes.l1 import L1
from fracdolfinx.schemes.l2 import L2
from fracdolfinx.schemes.l2_1sigma import L21Sigma
from fracdolfinx.schemes.scheme import Feature, Scheme

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (L1(), L21Sigma(), L2())}
DEFAULT_SCHEME = L1.name


def best_for(feature: Feature) -> Scheme:
    """The scheme of the highest degree that supports this feature."""
    return max((s for s in SCHEMES.values() if s.supports(feature)), key=lambda s: s.degree)


def require_support(scheme: Scheme, feature: Feature, what: str, otherwise: str = "") -> None:
    """Refuse `what` if the scheme lacks the feature that it needs, and name one that has it."""
    if not scheme.supports(feature):
        advice = f"use scheme '{best_for(feature).name}'" + (
            f", or {otherwise}" if otherwise else ""
        )
        raise InputError(f"scheme '{scheme.name}' does not support {what}; {advice}")
