"""Multi-agent consensus equilibrium (MACE), by the Mann iteration."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch

from ppm.batched import Images
from ppm.checks import positive_number, require_finite, whole_number
from ppm.errors import InputError

Agent = Callable[[Images], Images]


def mace(
    agents: Sequence[Agent],
    x0: Images,
    iterations: int = 10,
    weights: Sequence[float] | None = None,
    rho: float = 0.5,
    callback: Callable[[int, Images], object] | None = None,
) -> Images:
    """Approach the image on which all agents agree. From Wₖ = x₀, repeat

        Xₖ = Fₖ(Wₖ),    z̄ = Σ μₖ(2Xₖ − Wₖ),    Wₖ += 2ρ(z̄ − Xₖ),

    and return Σ μₖXₖ. If each Fₖ is the proximal map of fₖ, with one step size, the limit minimises Σ μₖfₖ.

    Args:
        agents: The maps Fₖ, each from a batch of images to a batch of the same shape.
        x0: The start.
        iterations: How often each agent is called.
        weights: The μₖ, which are scaled to sum to 1. Equal by default.
        rho: The step ρ, in (0, 1]. With two agents, 0.5 is ADMM.
        callback: Called after each iteration with its number, from 1, and the estimate.
    """
    mu = _normalized_weights(agents, weights)
    iterations = whole_number("iterations", iterations)
    if positive_number("rho", rho) > 1:
        raise InputError(f"rho must be at most 1, but it is {rho!r}. The usual value is 0.5.")
    if not isinstance(x0, torch.Tensor) or not x0.is_floating_point():
        raise InputError("x0 must be a floating-point torch tensor, such as A.initial_guess(y).")
    require_finite("x0", x0)

    W = [x0] * len(agents)
    for iteration in range(1, iterations + 1):
        X = [_apply(agent, k, w, iteration) for k, (agent, w) in enumerate(zip(agents, W, strict=True))]
        estimate = _average(X, mu)
        z = 2 * estimate - _average(W, mu)
        W = [torch.add(w, z - x, alpha=2 * rho) for w, x in zip(W, X, strict=True)]
        del X, z  # A large photograph should not hold these while the agents run again.
        if callback is not None:
            callback(iteration, estimate)
    return estimate


class Round(NamedTuple):
    """Two agents for one iteration, of which the first has ``scale`` times the final γ."""

    scale: float
    first: Agent
    second: Agent


def mace_in_turn(
    first: Agent, second: Agent, w: Images, rho: float = 0.5, lead_in: Iterable[Round] = ()
) -> Iterator[Images]:
    """The estimates, without end, of two agents of equal weight that take turns (Douglas–Rachford):

        x = F₁(w),    z = F₂(2x − w),    w += 2ρ(z − x),    yield z.

    The limit is that of `mace`. There each agent answers what the other said an iteration ago, and here what it has
    just said, which takes about half the iterations. The first is z = w = F₂(F₁(w)), since 2x − w would hand the whole
    error of a poor start on to F₂. The agents of ``lead_in`` serve the first iterations, and leave the limit as it is.
    """
    rounds = itertools.chain(lead_in, itertools.repeat(Round(1.0, first, second)))
    now = next(rounds)
    w = _apply(now.second, 1, _apply(now.first, 0, w, 1), 1)
    yield w
    now = next(rounds)
    for iteration, following in enumerate(rounds, start=2):
        x = _apply(now.first, 0, w, iteration)
        z = _apply(now.second, 1, 2 * x - w, iteration)
        if following.scale != now.scale:  # w − x is γ² times a gradient, and must shrink with γ².
            w = torch.lerp(x, w, (following.scale / now.scale) ** 2)
        w, now = torch.add(w, z - x, alpha=2 * rho), following
        del x
        yield z


def running_mean(estimates: Iterable[Images], count: int) -> Iterator[Images]:
    """The mean of the last ``count`` estimates, for an agent that goes through so many views of the image in turn."""
    last: deque[Images] = deque()
    for estimate in estimates:
        last.append(estimate)
        mean = _average(list(last), [1 / len(last)] * len(last))
        if len(last) == count:
            last.popleft()
        yield mean


def _normalized_weights(agents: Sequence[Agent], weights: Sequence[float] | None) -> list[float]:
    if not isinstance(agents, Sequence) or not agents or not all(map(callable, agents)):
        raise InputError("agents must be a list of one or more callables, such as [F.agent(y), BM3D(sigma=0.05)].")
    if weights is None:
        weights = [1.0] * len(agents)
    if len(weights) != len(agents):
        raise InputError(f"There are {len(agents)} agents but {len(weights)} weights. Give one weight for each agent.")
    mu = [positive_number(f"weights[{k}]", weight) for k, weight in enumerate(weights)]
    return [weight / sum(mu) for weight in mu]


def _apply(agent: Agent, k: int, w: Images, iteration: int) -> Images:
    x = agent(w.clone())  # An agent that works in place must not reach Wₖ, or the caller's x₀.
    if not isinstance(x, torch.Tensor) or x.shape != w.shape:
        returned = f"shape {tuple(x.shape)}" if isinstance(x, torch.Tensor) else type(x).__name__
        raise InputError(f"agents[{k}] must return a tensor of shape {tuple(w.shape)}, but it returned {returned}.")
    require_finite(f"The output of agents[{k}] in iteration {iteration}", x)
    return x


def _average(images: Sequence[Images], mu: Sequence[float]) -> Images:
    total = mu[0] * images[0]
    for weight, image in zip(mu[1:], images[1:], strict=True):
        total = total.add(image, alpha=weight)
    return total
