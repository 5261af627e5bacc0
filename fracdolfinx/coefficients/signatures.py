"""Which arguments a coefficient's Python function takes: (x), (x, t) or (x, t, u).

Their places decide what they get. Their names only serve to catch a slip.
"""

import dis
import inspect
import warnings
from collections.abc import Callable
from typing import Any

from fracdolfinx.core.errors import InputError

_TIME, _UNKNOWN = ("t", "time"), ("u", "uh", "u_h")
# These may be meant as time, but seldom are.
_DOUBTFUL = ("c", "conc", "concentration", "y")
_WAY = (
    "To depend on u, a source or a reaction takes (x, t, u), as in lambda x, t, u: u*(1 - u), or "
    "is a string such as 'u*(1 - u)'"
)


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:
        return None


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def takes_u(function: Callable[..., Any]) -> bool:
    """Whether it needs a third argument."""
    signature = _signature(function)
    return signature is not None and _accepts(signature, 3) and not _accepts(signature, 2)


def argument_count(name: str, function: Callable[..., Any], timeless: bool, of_u: bool) -> int:
    """How many of (x, t, u) to call it with.

    Args:
        name: The coefficient's, for messages.
        function: The function.
        timeless: Leave t out if it allows that.
        of_u: This coefficient may depend on u.
    """
    if (signature := _signature(function)) is None:
        return 2
    arguments = [a for a in signature.parameters.values() if a.kind <= a.POSITIONAL_OR_KEYWORD]
    names = [a.name.lower() for a in arguments]
    spelt = f"{name} is a function of ({', '.join(a.name for a in arguments)})"
    if takes_u(function):
        if not of_u or names[2:3] != ["u"] or names[0] in _TIME or names[1] in _DOUBTFUL:
            raise InputError(f"{spelt}, but it must be a function of (x, t). {_WAY}")
        return 3
    if not (_accepts(signature, 1) or _accepts(signature, 2)):
        raise InputError(f"{name} must be a function of (x, t). {_WAY}")
    count = 2 if _accepts(signature, 2) and not (timeless and _accepts(signature, 1)) else 1
    if len(names) > 1 and arguments[1].default is not inspect.Parameter.empty:
        if names[1] in _TIME:
            count = 2
        elif not timeless:
            raise InputError(
                f"{name} is called with (x, t), so its argument '{arguments[1].name}' would get "
                f"the time; write (x, t, {arguments[1].name}=...)"
            )
    for argument, given in zip(names[:count], ("coordinates", "time"), strict=False):
        if argument in _UNKNOWN:
            raise InputError(f"{spelt}, but '{argument}' would get the {given}. {_WAY}")
    if count == 2 and names[:2] in (["t", "x"], ["time", "x"]):
        raise InputError(f"{spelt}, but it is called with (x, t); swap its arguments")
    if count == 2 and names[1:2] and names[1] in _DOUBTFUL and not ignores_time(function):
        warnings.warn(
            f"{spelt}, and '{arguments[1].name}' gets the time; call it t if that is meant. The "
            f"coordinates are x[0], x[1] and x[2]. {_WAY}",
            stacklevel=2,
        )
    return count


def ignores_time(function: Callable[..., Any]) -> bool:
    """Whether it is a plain function whose code never touches its second argument."""
    if not inspect.isfunction(function) or function.__code__.co_argcount < 2:
        return False
    code = function.__code__
    names = [instruction.argval for instruction in dis.get_instructions(code)]
    touched = [name for n in names for name in (n if isinstance(n, tuple) else [n])]
    return {code.co_varnames[1], "locals", "vars", "eval", "exec"}.isdisjoint(map(str, touched))
