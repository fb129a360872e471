"""Dupire's local volatility, on a surface that passes through every quote."""

from typing import Literal

from xvajax.calibration import ModelContext, ModelSpecification
from xvajax.models._leveraged import Leveraged, ParticleCount


class LocalVolatility(Leveraged):
    """The spot's volatility is a function of time and of its level, such that each quoted option is repriced.

    The effect of moving rates on it is found from so many `particles`. A quote that it then misses by more than the
    share `tolerance` is refused.
    """

    type: Literal["local-vol"] = "local-vol"
    particles: ParticleCount = 4096

    def part(self, site: ModelContext) -> ModelSpecification:
        return self._part(site, None)
