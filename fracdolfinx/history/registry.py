"""The history engines by name."""

from fracdolfinx.history.direct import DirectSum
from fracdolfinx.history.engine import Engine
from fracdolfinx.history.fdac import DivideAndConquer
from fracdolfinx.history.soe import ExponentialModes

ENGINES: dict[str, type[Engine]] = {
    "soe": ExponentialModes,
    "fdac": DivideAndConquer,
    "direct": DirectSum,
}
# What "auto" picks. It is valid everywhere, and the fastest beyond a handful of steps.
DEFAULT_ENGINE = "soe"
