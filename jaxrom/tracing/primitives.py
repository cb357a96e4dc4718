"""The primitives that restriction and folding have rules for, each with all of its parameters.

A name alone does not say what an operation does: `.at[].apply(f)` is a `scatter` too. So a rule is
used only if every parameter is one that it allows for. Anything else is evaluated whole.
"""

from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

UNLISTED = ""

ELEMENTWISE = {
    **dict.fromkeys(
        """
        abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
        clamp clz complex cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge gt
        igamma igammac imag is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul
        ne neg nextafter not or polygamma population_count pow real regularized_incomplete_beta rem
        rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
        square stop_gradient sub tan tanh xor zeta
        """.split(),
        "",
    ),
    "bitcast_convert_type": "new_dtype",
    "conj": "input_dtype",
    "convert_element_type": "new_dtype weak_type",
    "integer_pow": "y",
    "reduce_precision": "exponent_bits mantissa_bits",
    "round": "rounding_method",
}

_INDEXING = "dimension_numbers mode indices_are_sorted unique_indices"
_WINDOW = "window_dimensions window_strides padding base_dilation window_dilation"
_PRODUCT = "dimension_numbers precision preferred_element_type"
_PARAMETERS = ELEMENTWISE | {
    # Moves.
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "scatter": _INDEXING,
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "unstack": "axis",
    # Sums and their kin.
    **{f"reduce_{how}": "axes" for how in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"reduce_window_{how}": _WINDOW for how in ("sum", "max", "min")},
    **{f"cum{how}": "axis reverse" for how in ("sum", "prod", "max", "min", "logsumexp")},
    **{
        f"scatter{mark}{how}": f"{_INDEXING} update_jaxpr"  # Here the name fixes the update.
        for mark in "-_"
        for how in ("add", "sub", "mul", "min", "max")
    },
    "argmax": "axes index_dtype",
    "argmin": "axes index_dtype",
    "sort": "dimension is_stable num_keys",
    # Products, transforms and solves.
    "bcoo_dot_general": f"{_PRODUCT} lhs_spinfo",
    "bcsr_dot_general": f"{_PRODUCT} lhs_spinfo",
    "conv_general_dilated": f"""{_PRODUCT} window_strides padding lhs_dilation rhs_dilation
        feature_group_count batch_group_count""",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": _PRODUCT,
    "fft": "fft_type fft_lengths",
    "linear_solve": "treedef static flatten",
    "spsolve": "tol reorder",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "tridiagonal_solve": "perturb_singular",
    # Those that hold a function.
    "cond": "branches branches_platforms",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd num_consts out_trees symbolic_zeros",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
# These say where or how closely a value is computed, but not what it is.
_HINTS = {"accuracy", "out_sharding", "sharding"}
_ALLOWED = {name: _HINTS.union(names.split()) for name, names in _PARAMETERS.items()}

_MODES = jax.lax.GatherScatterMode


def is_listed(name: str) -> bool:
    return name in _ALLOWED


def kind_of(equation: JaxprEqn) -> str:
    """The primitive's name if its rules allow for all its parameters, or else `UNLISTED`.

    A parameter that is not set does no harm, such as one that a later version of JAX adds.
    """
    name, params = equation.primitive.name, equation.params
    if not is_listed(name):
        return UNLISTED
    if any(key not in _ALLOWED[name] and _is_set(value) for key, value in params.items()):
        return UNLISTED
    if params.get("mode") not in (None, _MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS):
        return UNLISTED
    # Such an algorithm rounds the operands, so the product is no longer linear in them.
    rounds = isinstance(params.get("precision"), jax.lax.DotAlgorithm | jax.lax.DotAlgorithmPreset)
    return UNLISTED if rounds else name


def _is_set(value: Any) -> bool:
    return not (value is None or value is False or (isinstance(value, tuple) and not value))


def has_effects(equation: JaxprEqn) -> bool:
    """Whether it may raise, call back or never end, and so must run only where the user's does."""
    name = equation.primitive.name
    if equation.effects or "callback" in name or name == "while":
        return True
    if name == "custom_linear_solve":  # Its loop has a limit.
        return False
    inner = (own for jaxpr in jaxprs_in_params(equation.params) for own in jaxpr.eqns)
    return any(map(has_effects, inner))


def with_explicit_modes(equation: JaxprEqn) -> JaxprEqn:
    """The same values, by an equation whose transpose is right for indices out of range too.

    Where indices are promised to be in range, a gather clamps them and a scatter drops them. Each
    is the other's transpose, so JAX's gradient is wrong if the promise is broken.
    """
    name, params = equation.primitive.name, equation.params
    if params.get("mode") is _MODES.PROMISE_IN_BOUNDS:
        mode = _MODES.CLIP if name == "gather" else _MODES.FILL_OR_DROP
        return equation.replace(params=params | {"mode": mode})
    if name in ("jit", "scan"):
        return equation.replace(params=params | {"jaxpr": _body_with_modes(params["jaxpr"])})
    if name == "cond":
        branches = tuple(map(_body_with_modes, params["branches"]))
        return equation.replace(params=params | {"branches": branches})
    return equation


def _body_with_modes(body: Any) -> Any:
    jaxpr = getattr(body, "jaxpr", body)
    changed = jaxpr.replace(eqns=list(map(with_explicit_modes, jaxpr.eqns)))
    return changed if jaxpr is body else body.replace(jaxpr=changed)
