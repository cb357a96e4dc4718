/*
$summary
 *
 * All state is in a ${name}_model, which the caller owns: any number may run at once, on any
 * threads. Nothing is allocated. Link with -lm.
 *
$example
 *
 * Each vector is an array of doubles in the order below. A pointer to an empty one may be NULL.
$tables
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_STATES $states
#define ${NAME}_PARAMETERS $parameters
#define ${NAME}_INPUTS $inputs
#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_START_TIME $start_time
#define ${NAME}_DT $dt

/* What the functions return. */
enum {
    ${NAME}_OK = 0,
    ${NAME}_NOT_FINITE = 1,
    ${NAME}_NOT_CONVERGED = 2,
    ${NAME}_BAD_ARGUMENT = 4,
    ${NAME}_CHECK_FAILED = 6
};

typedef struct {
    double t; /* The time. */
    double a[$states]; /* The reduced coordinates then. */

    /* The rest is private. */
    double p[$parameter_room];
    double next[$states];
    double dt, origin, steps, since, calls;
    int32_t status;
    _Bool raised;$more_members
    struct { $scheme_members } scheme$more_schemes;
    struct { $work_members } work;
} ${name}_model;

/* The names end with NULL. */
extern const char *const ${name}_parameter_names[], *const ${name}_input_names[];
extern const char *const ${name}_output_names[];
extern const double ${name}_default_parameters[$parameter_room], ${name}_default_inputs[$input_room];

/*
$init_comment
 */
int ${name}_init(${name}_model *m, const double *p, double t, const double *a);

/*
$advance_comment
 */
int ${name}_advance(${name}_model *m, double t, const double *u);
$more_functions
/* The outputs y at time t, coordinates a and inputs u: pass m->t and m->a for the present ones. */
int ${name}_outputs(${name}_model *m, double t, const double *a, const double *u, double *y);

/*
 * NULL if m's parameters and time and the inputs u lie in the validated ranges above, or else the
 * name of one that does not. How fast the inputs change, and where the state goes, is not checked.
 */
const char *${name}_outside(const ${name}_model *m, const double *u);

/* What a returned code means. */
const char *${name}_message(int code);

#ifdef __cplusplus
}
#endif

#endif
