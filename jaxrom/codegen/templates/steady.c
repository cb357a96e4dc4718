int ${name}_advance(${name}_model *m, double t, const double *u)
{
    if (bad_point(t, m->a, u)) return ${NAME}_BAD_ARGUMENT;
    m->t = t;
    return ${NAME}_OK;
}
