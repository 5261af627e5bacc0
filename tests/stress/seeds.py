"""What each seed stands for."""

from stress.checks import CHECKS
from stress.draws import Dice, draw_diffusion
from stress.extension import draw_extension
from stress.fleeting import draw_fleeting
from stress.forms import draw_form
from stress.gradients import draw_gradient


def draw(seed):
    """(check, problem, view), to be run as check(problem, view)."""
    dice = Dice(seed)
    if seed % 12 == 11:
        return draw_form(dice)
    if seed % 24 == 5:
        return draw_extension(dice)
    if seed % 48 == 38:
        return draw_fleeting(dice)
    if seed % 48 == 14:
        return draw_gradient(seed)
    name, problem, view = draw_diffusion(dice)
    return CHECKS[name], problem, view
