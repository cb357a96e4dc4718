/* Times that differ by no more than this are the same. */
static double round_off(double from, double to)
{
    return 1e-9 * (to - from) + 8 * DBL_EPSILON * (fabs(from) + fabs(to));
}

/* From the start of a step, which the scheme carries unless it begins anew, to m->next. */
static int take_step(${name}_model *m, double t, const double *start, const double *u)
{
    if (m->steps == 0) traced_begin(m, t, u, start);
    traced_step(m, t, u, m->next);
    return outcome(m, m->next, ${NAME}_STATES);
}

$reach

int ${name}_advance(${name}_model *m, double t, const double *u)
{
    if (bad_point(t, m->a, u) || t < m->t - fabs(round_off(t, m->t))) return ${NAME}_BAD_ARGUMENT;
    const int status = reach(m, t, u);
    m->since = m->t;
    m->calls = 0;
    if (status != ${NAME}_OK) {
        m->origin = m->t;
        m->steps = 0;
    }
    return status;
}

int ${name}_step(${name}_model *m, const double *u)
{
    /* Steps are counted, since a sum of them would drift. */
    const double since = m->since, calls = m->calls + 1;
    const int status = ${name}_advance(m, since + calls * ${NAME}_DT, u);
    if (status == ${NAME}_OK) {
        m->since = since;
        m->calls = calls;
    }
    return status;
}
