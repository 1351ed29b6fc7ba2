"""``model="auto"``: the linear network that is best on noise, of those that fit in a memory budget."""

from ppm.checks import positive_number
from ppm.networks.base import Network
from ppm.networks.blocks import LineBlocks, TurningBlocks
from ppm.networks.dense import Dense
from ppm.networks.lines import find_lines
from ppm.networks.spectral import Spectral
from ppm.networks.trial import trial
from ppm.operators import LinearOperator

MEGABYTES = 256.0


def best_network(A: LinearOperator, lam: float, megabytes: float = MEGABYTES, *, span: float = 1.0) -> Network:
    """An exact network wins, the smallest first. The others are compared as they are set up, at the lowest λ.

    Args:
        megabytes: The most that the weights of blocks may take. The spectral network is a few images in size.
    """
    budget = positive_number("megabytes", megabytes) * 2**20
    spectral = Spectral.for_operator(A, lam, span=span)
    if spectral.exact or not A.exact_adjoint:
        return spectral
    if (lines := find_lines(A)) is not None and lines.bytes <= budget:
        return LineBlocks.of(A, lines, lam, span)
    if (rotations := A.rotations()) is None:
        return spectral
    if (dense := Dense.if_small(A, lam, span, budget)) is not None:
        return dense
    if TurningBlocks.bytes(rotations) > budget:
        return spectral
    turning = TurningBlocks.of(A, rotations, lam, span).to(A.device)
    return max(spectral, turning, key=lambda network: trial(network, A, lam / span).gain)
