"""The verdict on a finished pass of adaptive steps: it stands, is repeated, or gets a warning."""

import math
import warnings
from dataclasses import astuple, dataclass

from fracdolfinx.core.snapshots import Snapshot

# Measured errors, as multiples of the tolerance: above which a run is repeated, what the repeat
# aims at, above which the size guessed for a field at rest is dropped, and above which it warns.
_REPEAT_ABOVE, _REPEAT_AIM, _DISTRUST_ABOVE, _WARN_ABOVE = 1.0, 0.5, 10.0, 2.5
_MOST_PASSES = 6
# From this order on, a test this much stricter takes few more steps.
_HIGH_RATE, _FAR_STRICTER = 3, 100.0
# A repeat may take this many times the steps of the last pass, or else this many.
_DEARER, _CHEAP = 10, 50_000
# Below this many tolerances of its peak, u is not resolved. That matters if the equation then
# magnifies it by more than this many e-folds.
_UNRESOLVED, _HARMLESS = 3.0, 3.0
# After this many e-folds even rounding has come to light, so what is still at rest stays so.
_ALL_REVEALED = 46.0


@dataclass
class Settings:
    """How a pass is taken. Numbers only, since checkpoints hold them.

    Attributes:
        tolerance: Of the test of each step.
        guessed: A field at rest is measured against the size guessed for it.
        halves: The second run takes half steps.
        floor: Errors count beside the present |u|, down to this share of its peak.
        number: Of the pass, from 1.
        last_error: That of the pass before, if this one should do much better.
    """

    tolerance: float
    guessed: float
    halves: float
    floor: float = 1.0
    number: float = 1
    last_error: float = math.inf


@dataclass
class Instability:
    """By how many e-folds the equation has magnified a small disturbance, as numbers.

    Attributes:
        e_folds: Since it last began to grow.
        peak: The greatest |u| so far.
        hidden: Since u fell below what the steps resolve; −1 if it never has.
        worst: The greatest of `hidden`.
    """

    e_folds: float = 0.0
    peak: float = 0.0
    hidden: float = -1.0
    worst: float = 0.0

    @property
    def may_hide_a_mode(self) -> bool:
        """Whether a growing mode could still be too small to show in u."""
        return self.peak > 0 and self.e_folds < _ALL_REVEALED

    def observe(self, size: float, e_folds: float, tolerance: float) -> None:
        """Learn of a step after which |u| has this size."""
        self.peak = max(self.peak, size)
        self.e_folds = max(0.0, self.e_folds + e_folds) if self.peak else 0.0
        if self.hidden >= 0 or 0 < size < _UNRESOLVED * tolerance * self.peak:
            self.hidden = max(0.0, max(0.0, self.hidden) + e_folds)
            self.worst = max(self.worst, self.hidden)


class Passes:
    """Decides what follows a pass.

    Args:
        asked: The user's tolerance.
        least: The strictest test of a step that rounding allows.
        rate: The scheme's order.
        repeats: Whether the caller can take the levels of a pass back.
        guessed: Whether some field starts at rest.
        advice: On a better scheme, to end a message with.
    """

    def __init__(
        self, asked: float, least: float, rate: float, repeats: bool, guessed: bool, advice: str
    ) -> None:
        self._asked, self._least, self._rate = asked, least, rate
        self._repeats, self._advice = repeats, advice
        self.settings, self.instability = Settings(asked, guessed, not repeats), Instability()

    @property
    def _regrows(self) -> bool:
        """Both runs lose what decays below the tolerance, so they agree on a wrong regrowth."""
        return self.instability.worst > _HARMLESS and self.settings.floor == 1

    @property
    def is_void(self) -> bool:
        """Whether the pass will be repeated whatever comes next, and so may end now."""
        return self._repeats and self._regrows and self.settings.number < _MOST_PASSES

    def repeat(self, error: float, steps: int) -> bool:
        """Whether to go again, with new `settings`, after a pass with this measured error."""
        now, regrows = self.settings, self._regrows
        if error <= _REPEAT_ABOVE * self._asked and not regrows:
            return False
        helped = error < 0.5 * now.last_error or error > 1
        if (
            self._repeats
            and now.number < _MOST_PASSES
            and self._improve(error, steps, helped, regrows)
        ):
            now.number += 1
            self.instability = Instability()
            return True
        if regrows or error > _WARN_ABOVE * self._asked:
            warnings.warn(self._shortfall(error, helped, regrows), stacklevel=2)
        return False

    def _improve(self, error: float, steps: int, helped: bool, regrows: bool) -> bool:
        now, asked = self.settings, self._asked
        if regrows:
            now.floor, now.last_error = math.exp(-_ALL_REVEALED), math.inf
        elif now.guessed and (error > _DISTRUST_ABOVE * asked or not helped):
            now.guessed, now.last_error = False, math.inf
        elif not helped and self._rate >= _HIGH_RATE and now.halves and now.number <= 3:
            # A wave that the steps damp stays lost until they resolve it.
            now.tolerance, now.last_error = max(now.tolerance / _FAR_STRICTER, self._least), error
        elif not helped:
            # The second run's long steps may be what is wrong, which half steps will show.
            if now.halves or steps > _CHEAP:
                return False
            now.halves, now.last_error = True, 0.0
        else:
            # An error as large as u itself says only that the steps were far too long.
            stricter = max(now.tolerance * _REPEAT_AIM * asked / min(error, 1.0), self._least)
            affordable = now.tolerance * max(_DEARER, _CHEAP / steps) ** -self._rate
            if not affordable <= stricter < now.tolerance:
                return False
            now.tolerance, now.last_error = stricter, error
        return True

    def _shortfall(self, error: float, helped: bool, regrows: bool) -> str:
        size = f"about {error:.2g} of" if error < 1 else "as large as"
        cause = f"a second run puts the error in time at {size} the greatest |u|"
        advice = f"Lower time.tolerance, which takes more steps{self._advice}"
        if regrows:
            cause = "u fell below what it resolves, and the equation then magnified what was left"
        if not self._repeats:
            advice = "Lower the tolerance, or use solve, which repeats a run that misses it"
        elif not helped:
            advice = (
                "Shorter steps did not help: look for data that are singular in time, or for an "
                "equation so unstable that no run can follow it to time.end"
            )
        return f"adaptive steps did not meet the tolerance {self._asked:g}: {cause}. {advice}"

    def extend(self) -> None:
        """Go on to a later end, of whose error the earlier passes say nothing."""
        self.settings.number, self.settings.last_error = 1, math.inf

    def snapshot(self) -> Snapshot:
        """The state between two steps."""
        return {"settings": [*astuple(self.settings)], "instability": [*astuple(self.instability)]}

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot."""
        self.settings = Settings(*map(float, snapshot["settings"]))
        self.instability = Instability(*map(float, snapshot["instability"]))
