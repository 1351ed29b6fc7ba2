"""The methods that an evaluation compares: a row of the table each."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from ppm.batched import Images, Measurements
from ppm.errors import InputError
from ppm.evaluation.protocol import Protocol
from ppm.operators import NonlinearOperator, Operator
from ppm.precision import full_precision
from ppm.prox import ConjugateGradient, GaussNewton, GradientDescent, ProximalMap, reference_map
from ppm.reconstruction import Agent


class Method(NamedTuple):
    """``agent(y)`` makes a fresh data agent."""

    name: str
    agent: Callable[[Measurements], Agent]

    def prox(self, v: Images, y: Measurements) -> Images:
        return self.agent(y)(v)


def reference_name(A: Operator) -> str:
    if isinstance(A, NonlinearOperator):
        return "gauss_newton"
    return "analytic" if A.has_closed_form else "cg"


def build_methods(F: ProximalMap, names: Collection[str], protocol: Protocol) -> list[Method]:
    """The reference first, then the learned map ``F`` and the other ``names`` that exist for its operator."""
    A, sigma, gamma = F.operator, F.sigma, F.gamma
    baselines: dict[str, Callable[[Measurements], Agent]] = {}
    if isinstance(A, NonlinearOperator):
        plain: ProximalMap = GaussNewton(A, sigma=sigma, gamma=gamma)
    else:
        plain = ConjugateGradient(A, sigma=sigma, gamma=gamma, rtol=protocol.rtol, max_iter=protocol.max_iter)
        gd = GradientDescent(A, sigma=sigma, gamma=gamma, rtol=protocol.rtol, max_iter=protocol.max_iter)
        baselines = {"cg": partial(_to_its_limit, plain), "gd": partial(_to_its_limit, gd)}
    agents: dict[str, Callable[[Measurements], Agent]] = {
        **baselines,
        "ppm": F.agent,
        "ppm_refined": partial(F.agent, tol=protocol.refine_tol),
        "ppm_warm": partial(F.agent, steps=protocol.warm_steps),
        "cg_warm": partial(plain.agent, steps=protocol.warm_steps),
    }
    reference = Method(reference_name(A), partial(_reference, reference_map(A, sigma=sigma, gamma=gamma)))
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
