"""One evaluation of E6 on a set of points: ρ, σ → fields → potentials → v_ρ, v_σ."""

from dataclasses import dataclass

import numpy as np

from ._model.fields import chain_rule, fields
from ._model.kernels import c6_coefficient
from ._model.parameters import Parameters
from ._summation.interface import Summation
from ._support.arrays import Floats
from ._support.threads import Team


@dataclass(frozen=True, eq=False)
class Dispersion:
    """E6 and its derivatives in ρ and σ, per volume, and in the weights. The compensation is not in it."""

    e6: float
    c6: float
    v_rho: Floats
    v_sigma: Floats
    on_weights: Floats
    fields: Floats


def dispersion(
    parameters: Parameters, summation: Summation, weights: Floats, rho: Floats, sigma: Floats, team: Team
) -> Dispersion:
    local = fields(parameters, rho, sigma, team)
    potentials = summation.potentials(weights, local.values)
    v_rho, v_sigma = chain_rule(local, potentials, team)
    weighted = slice(None if parameters.separable else 1)  # μ and ω enter without a weight.
    on_weights = np.einsum("ip,ip->p", local.values[weighted], potentials[weighted])
    e6 = 0.5 * float(weights @ on_weights)
    return Dispersion(e6, c6_coefficient(float(weights @ local.values[0])), v_rho, v_sigma, on_weights, local.values)
