static int reach(${name}_model *m, double t, const double *u)
{
    const double from = m->t, span = t - from, slack = round_off(from, t);
    const double count = ceil((span - slack) / ${NAME}_DT);
    if (count > 0 && (m->steps == 0 || fabs(span - count * m->dt) > slack)) {
        /* What the scheme carries is for one length of step. */
        m->dt = fabs(span - count * ${NAME}_DT) > slack ? span / count : ${NAME}_DT;
        m->steps = 0;
    }
    for (double taken = 1; taken <= count; ++taken) {
        const int status = take_step(m, m->t, m->a, u);
        if (status != ${NAME}_OK) return status;
        assign(m->a, m->next, ${NAME}_STATES);
        m->t = from + taken * m->dt;
        ++m->steps;
    }
    m->t = t;
    return ${NAME}_OK;
}
