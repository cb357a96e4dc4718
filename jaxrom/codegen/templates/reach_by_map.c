/* Step on from the latest multiple of the step, under the mean of the inputs until the next. */
static int take_whole_step(${name}_model *m, const double *u)
{
    const double t = m->origin + m->steps * ${NAME}_DT, past = (m->t - t) / ${NAME}_DT;
    double mean[$input_room] = {0};
    for (long i = 0; i < ${NAME}_INPUTS; ++i) mean[i] = u[i] + (past > 0 ? past * (m->mean[i] - u[i]) : 0);
    return take_step(m, t, m->latest[0], mean);
}

/* By Lagrange's polynomial through the coming state and the latest three, `lag` steps back. */
static void interpolate(${name}_model *m, double lag)
{
    const int count = m->steps < 2 ? (int)m->steps + 2 : 4;
    for (long k = 0; k < ${NAME}_STATES; ++k) m->a[k] = 0;
    for (int i = 0; i < count; ++i) {
        const double *state = i == 0 ? m->next : m->latest[i - 1];
        double weight = 1;
        for (int j = 0; j < count; ++j) weight *= j == i ? 1 : (lag - j) / (i - j);
        for (long k = 0; k < ${NAME}_STATES; ++k) m->a[k] += weight * state[k];
    }
}

static int reach(${name}_model *m, double t, const double *u)
{
    const double slack = round_off(m->t, t) + 8 * DBL_EPSILON * fabs(m->origin);
    double last = m->origin + m->steps * ${NAME}_DT;
    int status;
    m->dt = ${NAME}_DT;
    if (m->t == m->origin && m->steps == 0) {
        assign(m->latest[0], m->a, ${NAME}_STATES);
        assign(m->latest[1], m->a, ${NAME}_STATES);
    }
    while (last + ${NAME}_DT <= t + slack) {
        if ((status = take_whole_step(m, u)) != ${NAME}_OK) return status;
        assign(m->latest[2], m->latest[1], ${NAME}_STATES);
        assign(m->latest[1], m->latest[0], ${NAME}_STATES);
        assign(m->latest[0], m->next, ${NAME}_STATES);
        assign(m->a, m->next, ${NAME}_STATES);
        m->t = last = m->origin + ++m->steps * ${NAME}_DT;
    }
    if (t > last + slack) {
        /* This step is only a trial, as the inputs may change before its end. */
        m->before_trial = m->scheme;
        status = take_whole_step(m, u);
        m->scheme = m->before_trial;
        if (status != ${NAME}_OK) return status;
        interpolate(m, 1 - (t - last) / ${NAME}_DT);
    }
    const double past = m->t > last && t > last ? (m->t - last) / (t - last) : 0;
    for (long i = 0; i < ${NAME}_INPUTS; ++i) m->mean[i] = u[i] + (past > 0 ? past * (m->mean[i] - u[i]) : 0);
    m->t = t;
    return ${NAME}_OK;
}
