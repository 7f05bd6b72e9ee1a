"""Make the weights flatter, if the estimated ones have taken sky out of the map."""

from ..fit import Fit
from ..floors import MOST_LOSSES
from ..model import Proposal
from ..recovery import measure_recovery


def find_lost_signal(fit: Fit) -> Proposal:
    if not fit.design.n_pixels:
        return fit.propose()
    recoveries, losses, misfit = measure_recovery(fit), fit.model.losses, fit.model.misfit
    if recoveries.worst is None or fit.noiseless or not fit.estimating or len(losses) == MOST_LOSSES:
        return fit.propose(recoveries=recoveries)
    # Weights that depend on the sky can bias it too.
    return fit.propose(losses=(*losses, recoveries.worst), noise=None, misfit=None if misfit is None else 0 * misfit)


def find_lost_signal_in_a_crawl(fit: Fit) -> Proposal | None:
    """Weights that lose the sky also slow the solves, and refining them would take long."""
    return None if fit.solver.converged else find_lost_signal(fit)
