"""Numerical tools that know nothing of finance."""

from xvajax.numerics._arrays import (
    Array,
    PaddingSizes,
    as_floats,
    by_owner,
    is_traced,
    library_of,
    pad,
    pad_rows,
    pytree,
    ragged,
    repeat_last,
    size_class,
    static,
    take,
    totals,
    with_floats,
)
from xvajax.numerics._barriers import gradient_once, once, once_on_paths
from xvajax.numerics._black import black_with_chance, normal_cdf
from xvajax.numerics._cosines import put_price, survival
from xvajax.numerics._devices import added_over_blocks, over_blocks
from xvajax.numerics._draws import nearest_paths, pseudo_normals, refine, sobol_normals, stratified_normals
from xvajax.numerics._fits import best_fit
from xvajax.numerics._grids import (
    COARSE,
    FINE,
    REACH,
    cell_positive_part,
    cubic_weights,
    expectation,
    exponential_sums,
    positive_length,
    read_table,
)
from xvajax.numerics._grouping import Grouping
from xvajax.numerics._interpolation import Interpolation, hats, knot_values, log_discount_terms, log_discount_weights
from xvajax.numerics._kinks import (
    Kink,
    decay_integral,
    decision,
    derivatives_from,
    exercised_gain,
    jump,
    magnitude,
    positive_part,
    ramp,
    safe_divide,
    safe_sqrt,
    share_of_layer,
    step,
    with_smooth_derivative,
)
from xvajax.numerics._lookup import Lookup
from xvajax.numerics._parametrised import Parametrised
from xvajax.numerics._partials import linearised, path_by_path, with_parameters
from xvajax.numerics._parts import PART, part
from xvajax.numerics._polynomials import derivative, hermite_series, hermite_to_monomials, polynomial, powers
from xvajax.numerics._products import product, weighted_totals
from xvajax.numerics._programs import Program, by_size, earlier_programs, elements
from xvajax.numerics._pullbacks import Window, each_row, filled, floats_of, zero_rows
from xvajax.numerics._regression import RIDGE, Regression
from xvajax.numerics._rehearsal import compiling_ahead, is_rehearsing
from xvajax.numerics._roots import falling_roots, find_root, find_root_in_scan, nan_unless, root_and_results
from xvajax.numerics._sparing import sparing_zero_rows
from xvajax.numerics._splines import Spline, neighbours
from xvajax.numerics._stages import Stage, Staged, Taped
from xvajax.numerics._statistics import quantile, standard_error
