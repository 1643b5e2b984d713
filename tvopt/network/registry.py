"""Which protocol runs a method on a network, and what a network refuses."""

from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.methods.admm import ADMM
from tvopt.methods.base import Method
from tvopt.methods.bounds import Box
from tvopt.methods.dual_ascent import DualAscent
from tvopt.methods.gradient_tracking import GradientTracking
from tvopt.methods.options import name_of
from tvopt.methods.registry import as_method
from tvopt.network.consensus_admm import ConsensusADMM
from tvopt.network.dual_decomposition import DualDecomposition
from tvopt.network.gradient_tracking import NIDS
from tvopt.network.layout import Layout
from tvopt.network.links import Links
from tvopt.network.protocol import Protocol

PROTOCOLS: dict[type[Method], type[Protocol]] = {
    ADMM: ConsensusADMM,
    DualAscent: DualDecomposition,
    GradientTracking: NIDS,
}

_UNAVAILABLE = {
    "tol": "no agent sees the whole residual; choose a number of `iterations` instead",
    "predict": "agents do not extrapolate; choose more `iterations` instead",
    "shift": "agents do not know one another's stages; choose more `iterations` instead",
    "blocks": "the agents are the blocks",
    "dualize": "the agreement between copies is what gets multipliers",
}


def protocol_of(method: Any, layout: Layout, links: Links) -> Protocol:
    """The protocol that runs `method`. Options and links that it cannot honour are refused."""
    chosen = as_method(method) or ADMM()
    name = name_of(type(chosen))
    for kind, protocol in PROTOCOLS.items():
        if isinstance(chosen, kind):
            _check_options(chosen)
            _check_links(name, protocol, links)
            return protocol(chosen, layout)
    raise MethodError(
        f"{name} does not run on a network. Use admm or dual_ascent, or gradient_tracking for "
        "gradient steps."
    )


def _check_options(method: Method) -> None:
    for option, reason in _UNAVAILABLE.items():
        if getattr(method, option, None) != getattr(type(method), option, None):
            raise MethodError(f"A network has no option `{option}`: {reason}.")
    bound = method.bound
    is_uneven = isinstance(bound, Box) and max(np.size(bound.lower), np.size(bound.upper)) > 1
    if isinstance(bound, str) or is_uneven:
        raise MethodError(
            "On a network, `bound` applies to each link alike. Give a Ball or a Box of two numbers."
        )


def _check_links(name: str, protocol: type[Protocol], links: Links) -> None:
    for option in links.imperfections:
        if reason := protocol.refusals.get(option):
            raise MethodError(f"{name} cannot have `{option}`: {reason}. Use admm.")
