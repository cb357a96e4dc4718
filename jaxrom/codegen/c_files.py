"""The C file and its header: translated routines inside the templates."""

import textwrap
from importlib import resources
from string import Template
from typing import Any, NamedTuple

import numpy as np

from jaxrom.codegen.listing import SETUP, Listing, initialiser, members
from jaxrom.codegen.model import ExportedModel, Scalars
from jaxrom.codegen.routines import translate
from jaxrom.codegen.scalars import literal
from jaxrom.codegen.text import in_comment, string_literal

_AT_A_POINT = ["double t", "const double *a", "const double *u", "double *result"]
_ARGUMENTS = {
    SETUP: [],
    "start": ["double *result"],
    "outputs": _AT_A_POINT,
    "rate": _AT_A_POINT,
    "begin": ["double t", "const double *u", "const double *a"],
    "step": ["double t", "const double *u", "double *result"],
}

_INIT = (
    "Start at time t with the parameters p, or the defaults if p is NULL. If a is NULL, the model "
    "starts from its own first state for p. To change p during a run, pass m->t and m->a."
)
_STEADY_INIT = (
    "Find the steady coordinates m->a for the parameters p, or the defaults if p is NULL. The time "
    "t is only kept, and a is not read."
)
_ADVANCE = "Go on to exactly the time t, with the inputs held at u"
_AFTER_FAILURE = "After a failure, m holds the last good state."
_BY_STEPS = f"{_ADVANCE}, in equal steps of at most {{NAME}}_DT. {_AFTER_FAILURE}"
_BY_MAP = (
    f"{_ADVANCE}. This model is a map: it takes whole steps of {{NAME}}_DT, each under the mean of "
    f"its inputs, and is interpolated between them. {_AFTER_FAILURE}"
)
_STEP = """
/* Advance by {NAME}_DT. */
int {name}_step({name}_model *m, const double *u);
"""
_RATE = """
/* The rate da/dt at time t, coordinates a and inputs u, for a solver of your own. */
int {name}_rate({name}_model *m, double t, const double *a, const double *u, double *rate);
"""
_EXAMPLE = """\
    static {name}_model m;
    double y[{NAME}_OUTPUTS + 1];
    const double *u = {name}_default_inputs;
    int code = {name}_init(&m, NULL, {NAME}_START_TIME, NULL);
    if (!code) code = {name}_step(&m, u);
    if (!code) code = {name}_outputs(&m, m.t, m.a, u, y);
    if (code) puts({name}_message(code));"""


class CFiles(NamedTuple):
    """Their text.

    Attributes:
        table_bytes: The size of the constants.
        has_feedthrough: Whether the outputs read the inputs.
    """

    header: str
    source: str
    table_bytes: int
    has_feedthrough: bool


def c_files(model: ExportedModel, name: str, header: str) -> CFiles:
    """`name` starts each public name, and `header` is the name of that file."""
    listing, scheme = translate(model)
    dynamics, parameters, inputs = model.dynamics, model.parameters, model.inputs
    fields: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "states": model.states,
        "parameters": len(parameters.names),
        "inputs": len(inputs.names),
        "outputs": len(model.output_names),
        "parameter_room": max(len(parameters.names), 1),  # C has no empty array.
        "input_room": max(len(inputs.names), 1),
        "start_time": f"({literal(np.float64(dynamics.span[0] if dynamics else 0))})",
        "dt": literal(np.float64(dynamics.dt if dynamics else 0)),
    }
    own = {"scheme_members": members(scheme), "work_members": members(listing.work)}
    return CFiles(
        filled("model.h", fields | own | _header_fields(model, fields)),
        filled("model.c", fields | {"header": header} | _source_fields(model, listing, fields)),
        listing.table_bytes,
        "u" in listing.reads["outputs"],
    )


def filled(template: str, fields: dict[str, Any]) -> str:
    text = (resources.files("jaxrom.codegen") / "templates" / template).read_text("utf-8")
    return Template(text).substitute(fields)


def _header_fields(model: ExportedModel, fields: dict[str, Any]) -> dict[str, str]:
    dynamics = model.dynamics
    is_map = dynamics is not None and dynamics.is_map
    advance = _BY_MAP if is_map else _BY_STEPS if dynamics else "Only set the time."
    example = [x for x in _EXAMPLE.format(**fields).splitlines() if dynamics or "_step(&" not in x]
    tables = [
        *_table("Parameters, p", model.parameters),
        *_table("Inputs, u", model.inputs),
        *(["", "Outputs, y:"] if model.output_names else []),
        *(f"    {i:<3} {name}" for i, name in enumerate(model.output_names)),
    ]
    for_map = "\n    double latest[3][{states}], mean[{input_room}];".format(**fields)
    return {
        "summary": _comment(*(x for text in model.summary for x in textwrap.wrap(text, 96))),
        "example": _comment(*example),
        "tables": _comment(*tables) or " *",
        "more_members": for_map * is_map,
        "more_schemes": ", before_trial" * is_map,
        "init_comment": _comment(*textwrap.wrap(_INIT if dynamics else _STEADY_INIT, 96)),
        "advance_comment": _comment(*textwrap.wrap(advance.format(**fields), 96)),
        "more_functions": (_STEP * bool(dynamics) + _RATE * model.has_rate).format(**fields),
    }


def _source_fields(
    model: ExportedModel, listing: Listing, fields: dict[str, Any]
) -> dict[str, str]:
    dynamics, parameters, inputs = model.dynamics, model.parameters, model.inputs
    earliest, latest = dynamics.validated if dynamics else (-np.inf, np.inf)
    motion = [filled("steady.c", fields)]
    if dynamics is not None:
        reach = filled("reach_by_map.c" if dynamics.is_map else "reach_by_steps.c", fields)
        motion = [filled("steps.c", fields | {"reach": reach.strip()})]
        motion += [filled("rate.c", fields)] * dynamics.has_rate
    routines = [_routine(fields["name"], name, body) for name, body in listing.bodies.items()]
    return {
        "includes": "#include <complex.h>" * listing.is_complex,
        "parameter_names": _names(parameters.names),
        "input_names": _names(inputs.names),
        "output_names": _names(model.output_names),
        "parameter_starts": initialiser(parameters.starts) if parameters.names else "{0}",
        "input_starts": initialiser(inputs.starts) if inputs.names else "{0}",
        "lows": initialiser(np.r_[parameters.lows, inputs.lows, earliest]),
        "highs": initialiser(np.r_[parameters.highs, inputs.highs, latest]),
        "definitions": listing.definitions,
        "routines": "\n\n".join(routines),
        "takes_start": "a != NULL" if dynamics else "0",
        "motion": "\n".join(motion).strip(),
    }


def _routine(prefix: str, name: str, body: str) -> str:
    arguments = [f"{prefix}_model *m", *_ARGUMENTS[name]]
    used = " ".join(f"(void){x.split()[-1].lstrip('*')};" for x in arguments)
    return f"static void traced_{name}({', '.join(arguments)})\n{{\n    {used}\n{body}\n}}"


def _names(names: list[str]) -> str:
    return "{" + "".join(f"\n    {string_literal(name)}," for name in names) + "\n    NULL\n}"


def _table(title: str, scalars: Scalars) -> list[str]:
    rows = [
        f"    {i:<3} {name}: {start:.6g} by default; {describe_range(low, high)}"
        for i, (name, start, low, high) in enumerate(zip(*scalars, strict=True))
    ]
    return ["", f"{title}:", *rows] if rows else []


def describe_range(low: float, high: float) -> str:
    if not np.isfinite([low, high]).all():
        return "no range was validated"
    return f"validated from {low:.5g} to {high:.5g}"


def _comment(*lines: str) -> str:
    return "\n".join(f" * {in_comment(line)}".rstrip() for line in lines)
