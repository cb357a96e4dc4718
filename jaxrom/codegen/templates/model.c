/* Written by jaxrom. The header describes the model and its functions. */
#include "$header"

$includes
#include <float.h>
#include <math.h>
#include <stddef.h>

const char *const ${name}_parameter_names[] = $parameter_names;
const char *const ${name}_input_names[] = $input_names;
const char *const ${name}_output_names[] = $output_names;
const double ${name}_default_parameters[$parameter_room] = $parameter_starts;
const double ${name}_default_inputs[$input_room] = $input_starts;
static const double lowest[] = $lows;
static const double highest[] = $highs;

$definitions

$routines

static int finite_all(const double *values, long count)
{
    if (count > 0 && values == NULL) return 0;
    for (long i = 0; i < count; ++i) {
        if (!isfinite(values[i])) return 0;
    }
    return 1;
}

static void assign(double *target, const double *source, long count)
{
    for (long i = 0; i < count; ++i) target[i] = source[i];
}

/* How the latest traced routine ended. */
static int outcome(${name}_model *m, const double *result, long count)
{
    const int status = m->raised ? ${NAME}_CHECK_FAILED : (int)m->status;
    m->raised = 0;
    m->status = 0;
    return status != ${NAME}_OK || finite_all(result, count) ? status : ${NAME}_NOT_FINITE;
}

static int bad_point(double t, const double *a, const double *u)
{
    return !isfinite(t) || !finite_all(a, ${NAME}_STATES) || !finite_all(u, ${NAME}_INPUTS);
}

int ${name}_init(${name}_model *m, const double *p, double t, const double *a)
{
    if (p == NULL) p = ${name}_default_parameters;
    if (!isfinite(t) || !finite_all(p, ${NAME}_PARAMETERS)) return ${NAME}_BAD_ARGUMENT;
    assign(m->p, p, ${NAME}_PARAMETERS);
    m->t = m->origin = m->since = t;
    m->dt = m->steps = m->calls = 0;
    m->status = m->raised = 0;
    traced_setup(m);
    if ($takes_start) assign(m->a, a, ${NAME}_STATES);
    else traced_start(m, m->a);
    return outcome(m, m->a, ${NAME}_STATES);
}

$motion

int ${name}_outputs(${name}_model *m, double t, const double *a, const double *u, double *y)
{
    if (bad_point(t, a, u)) return ${NAME}_BAD_ARGUMENT;
    traced_outputs(m, t, a, u, y);
    return outcome(m, y, ${NAME}_OUTPUTS);
}

const char *${name}_outside(const ${name}_model *m, const double *u)
{
    long k = 0;
    for (long i = 0; i < ${NAME}_PARAMETERS; ++i, ++k) {
        if (!(m->p[i] >= lowest[k] && m->p[i] <= highest[k])) return ${name}_parameter_names[i];
    }
    for (long i = 0; i < ${NAME}_INPUTS; ++i, ++k) {
        if (!(u[i] >= lowest[k] && u[i] <= highest[k])) return ${name}_input_names[i];
    }
    return m->t >= lowest[k] && m->t <= highest[k] ? NULL : "time";
}

const char *${name}_message(int code)
{
    switch (code) {
    case ${NAME}_OK:
        return "All is well.";
    case ${NAME}_NOT_FINITE:
        return "The model gave NaN or inf. Keep parameters and inputs in their validated ranges.";
    case ${NAME}_NOT_CONVERGED:
        return "A Newton solve failed. Keep parameters and inputs in their validated ranges.";
    case ${NAME}_BAD_ARGUMENT:
        return "An argument is NULL, NaN or inf, or the time goes backwards.";
    case ${NAME}_CHECK_FAILED:
        return "A check of the model's own failed. Run the same values in Python for its message.";
    default:
        return "This is no code of the model's.";
    }
}
