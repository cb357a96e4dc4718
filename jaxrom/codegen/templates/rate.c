int ${name}_rate(${name}_model *m, double t, const double *a, const double *u, double *rate)
{
    if (bad_point(t, a, u)) return ${NAME}_BAD_ARGUMENT;
    traced_rate(m, t, a, u, m->next);
    assign(rate, m->next, ${NAME}_STATES);
    return outcome(m, rate, ${NAME}_STATES);
}
