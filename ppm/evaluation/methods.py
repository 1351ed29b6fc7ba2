"""The methods that an evaluation compares: a row of the table each."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from ppm.batched import Images, Measurements
from ppm.errors import InputError
from ppm.evaluation.protocol import Protocol
from ppm.operators import Operator
from ppm.precision import full_precision
from ppm.prox import Analytic, ConjugateGradient, GaussNewton, GradientDescent, ProximalMap, reference_map
from ppm.prox.classical import classical_maps
from ppm.reconstruction import Agent

_CLASSICAL_NAMES = {Analytic: "analytic", GaussNewton: "gauss_newton", ConjugateGradient: "cg", GradientDescent: "gd"}


class Method(NamedTuple):
    """``agent(y)`` makes a fresh data agent."""

    name: str
    agent: Callable[[Measurements], Agent]

    def prox(self, v: Images, y: Measurements) -> Images:
        return self.agent(y)(v)


def reference_name(A: Operator) -> str:
    return _CLASSICAL_NAMES[classical_maps(A)[0]]


def build_methods(F: ProximalMap, names: Collection[str], protocol: Protocol) -> list[Method]:
    """The reference first, then the learned map ``F`` and the other ``names`` that exist for its operator."""
    A, sigma, gamma = F.operator, F.sigma, F.gamma
    exact = reference_map(A, sigma=sigma, gamma=gamma)
    baselines: dict[str, ProximalMap] = {
        _CLASSICAL_NAMES[kind]: kind(A, sigma=sigma, gamma=gamma, rtol=protocol.rtol, max_iter=protocol.max_iter)
        for kind in classical_maps(A)
        if issubclass(kind, ConjugateGradient)
    }
    agents: dict[str, Callable[[Measurements], Agent]] = {
        **{name: partial(_to_its_limit, baseline) for name, baseline in baselines.items()},
        "ppm": F.agent,
        "ppm_refined": partial(F.agent, tol=protocol.refine_tol),
        "ppm_warm": partial(F.agent, steps=protocol.warm_steps),
        "cg_warm": partial(baselines.get("cg", exact).agent, steps=protocol.warm_steps),
    }
    reference = Method(reference_name(A), partial(_reference, exact))
    wanted = {*names, "ppm"} - {reference.name}
    return [reference, *(Method(name, agent) for name, agent in agents.items() if name in wanted)]


def out_of_memory(F: ProximalMap) -> InputError:
    return InputError(
        f"The evaluation ran out of memory on {F.operator.device}, even with one image at a time. Free that device, or "
        "evaluate on the CPU: `ppm evaluate run=RUN accelerator=cpu`, or F.to('cpu') in Python."
    )


def _reference(exact: ProximalMap, y: Measurements) -> Agent:
    return full_precision()(exact.agent(y) if exact.operator.has_closed_form else _to_its_limit(exact, y))


def _to_its_limit(baseline: ProximalMap, y: Measurements) -> Agent:
    # A baseline is meant to stop at its step limit, or at the floor of float32, so that needs no warning.
    return lambda v: baseline.solve(v, y).value
