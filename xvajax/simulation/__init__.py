"""The simulated dates, the random draws, and the step from one date to the next."""

from xvajax.simulation._caplet_smiles import Caplet
from xvajax.simulation._credit_pools import (
    FACTOR,
    PRIOR,
    Names,
    References,
    further_defaults,
    given_factor,
    log_survival,
)
from xvajax.simulation._draws import CHUNK_PATHS, HeldDraws, Sampler, chunks_of, least_divisor, nearest_divisor
from xvajax.simulation._drivers import Drivers, Smile, Unit
from xvajax.simulation._forward_rates import ForwardRates, ForwardSmiles, likeness, reset_days
from xvajax.simulation._gaussian import (
    Dynamics,
    Forward,
    Links,
    Quadrature,
    Steps,
    as_draws,
    driver_moves,
    state_covariance,
    transitions,
)
from xvajax.simulation._nig import CommonFactor, Loaded, Nig, common_process
from xvajax.simulation._own_draws import OwnDraws
from xvajax.simulation._price_smiles import PriceSmiles, VolatilityShock, VolatilityStep
from xvajax.simulation._rate_smiles import RateSmiles
from xvajax.simulation._settings import MOST_TERMS, Simulation
from xvajax.simulation._smiles import Smiles, Substeps, substep_dates
from xvajax.simulation._states import Block, Draws, Move, Paths, Reshaping, State, combine, decays, rate_draws
from xvajax.simulation._timeline import Calls, DatePositions, Timeline
from xvajax.simulation._tolerance import Tolerance
from xvajax.simulation._variances import Factors, growth_variance, rate_variance
