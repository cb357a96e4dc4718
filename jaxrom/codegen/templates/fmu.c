/* FMI 2.0 round a model that jaxrom wrote. */
#include "$header"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* An importer that compiles these sources brings the standard's headers, and expects a prefix. */
#if defined(__has_include)
#if !__has_include("fmi2Functions.h")
#define OWN_TYPES
#endif
#endif
#if defined(OWN_TYPES)
#include "fmi2_types.h"
#else
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX) && !defined(DISABLE_PREFIX)
#define FMI2_FUNCTION_PREFIX ${name}_
#endif
#include "fmi2Functions.h"
#endif

#if defined(OWN_TYPES) && defined(_WIN32)
#define EXPORTED __declspec(dllexport)
#elif defined(__GNUC__) && !defined(_WIN32)
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif

#define GUID "$guid"
#define HAS_RATE $has_rate
#define HAS_MODEL_EXCHANGE $has_model_exchange
#define CONTINUOUS_STATES (HAS_RATE * ${NAME}_STATES)

/* The first value reference of each kind of variable. */
enum {
    PARAMETERS = 0,
    INPUTS = PARAMETERS + ${NAME}_PARAMETERS,
    OUTPUTS = INPUTS + ${NAME}_INPUTS,
    STATES = OUTPUTS + ${NAME}_OUTPUTS,
    RATES = STATES + ${NAME}_STATES,
    TIME = RATES + CONTINUOUS_STATES
};

static const double nominal[] = $nominal;

/* All that fmi2GetFMUstate keeps. */
typedef struct {
    ${name}_model model;
    double values[TIME];
    double start_time;
    int is_running; /* Whether initialisation has ended. */
    int is_started, has_outputs, has_rates; /* Whether each follows from the values as they are. */
    int has_warned;
} State;

typedef struct {
    State state;
    fmi2Type type;
    void (*logger)(fmi2ComponentEnvironment, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    fmi2ComponentEnvironment environment;
    char name[];
} Instance;

static fmi2Status fail(fmi2Component c, const char *reason)
{
    Instance *self = c;
    if (self != NULL && self->logger != NULL) {
        /* Some loggers cannot format, so the reason is the whole message. It holds no per cent sign. */
        self->logger(self->environment, self->name, fmi2Error, "logStatusError", reason);
    }
    return fmi2Error;
}

static fmi2Status checked(Instance *self, int code)
{
    return code == ${NAME}_OK ? fmi2OK : fail(self, ${name}_message(code));
}

/* Once in a run. */
static void warn_if_outside(Instance *self)
{
    State *s = &self->state;
    const char *name = ${name}_outside(&s->model, s->values + INPUTS);
    char text[256] = "Outside the validated range, so the model's error is unknown: ";
    size_t end = strlen(text);
    if (name == NULL || s->has_warned || !s->is_running || self->logger == NULL) return;
    for (; *name != 0 && end < sizeof text - 2; ++name) {
        if (*name == '%' || *name == '#') text[end++] = *name; /* A logger reads these as marks. */
        text[end++] = *name;
    }
    s->has_warned = 1;
    self->logger(self->environment, self->name, fmi2Warning, "logStatusWarning", text);
}

static void reset(State *s)
{
    memset(s, 0, sizeof *s);
    for (long i = PARAMETERS; i < INPUTS; ++i) s->values[i] = ${name}_default_parameters[i];
    for (long i = INPUTS; i < OUTPUTS; ++i) s->values[i] = ${name}_default_inputs[i - INPUTS];
    s->start_time = s->model.t = ${NAME}_START_TIME;
}

/* New parameters give a new start until initialisation ends, and later keep the coordinates. */
static fmi2Status start(Instance *self)
{
    State *s = &self->state;
    if (s->is_started) return fmi2OK;
    const double t = s->is_running ? s->model.t : s->start_time;
    const int code = ${name}_init(&s->model, s->values, t, s->is_running ? s->model.a : NULL);
    s->is_started = code == ${NAME}_OK;
    s->has_outputs = s->has_rates = 0;
    return checked(self, code);
}

static fmi2Status get(Instance *self, fmi2ValueReference reference, double *value)
{
    State *s = &self->state;
    ${name}_model *m = &s->model;
    const long i = (long)reference;
    int code = ${NAME}_OK;
    if (reference > (fmi2ValueReference)TIME) return fail(self, "No variable has this value reference.");
    if (i >= OUTPUTS && start(self) != fmi2OK) return fmi2Error;
    if (i >= OUTPUTS && i < STATES && !s->has_outputs) {
        code = ${name}_outputs(m, m->t, m->a, s->values + INPUTS, s->values + OUTPUTS);
        s->has_outputs = code == ${NAME}_OK;
        warn_if_outside(self);
    }
#if HAS_RATE
    if (i >= RATES && i < TIME && !s->has_rates) {
        code = ${name}_rate(m, m->t, m->a, s->values + INPUTS, s->values + RATES);
        s->has_rates = code == ${NAME}_OK;
    }
#endif
    if (code == ${NAME}_OK) {
        *value = i == TIME ? m->t : i >= STATES && i < RATES ? m->a[i - STATES] : s->values[i];
    }
    return checked(self, code);
}

static fmi2Status get_states(fmi2Component c, long first, fmi2Real values[], size_t count)
{
    if (c == NULL) return fmi2Error;
    if (count != CONTINUOUS_STATES) return fail(c, "The model has another number of states.");
    for (size_t i = 0; i < count; ++i) {
        if (get(c, (fmi2ValueReference)((size_t)first + i), values + i) != fmi2OK) return fmi2Error;
    }
    return fmi2OK;
}

static fmi2Status only_reals(fmi2Component c, size_t count)
{
    return count == 0 ? fmi2OK : fail(c, "No variable has this value reference: all are Real.");
}

static fmi2Status in_mode(fmi2Component c, fmi2Type type)
{
    if (c != NULL && ((Instance *)c)->type == type) return fmi2OK;
    return fail(c, "This function is not for the interface that the instance was made with.");
}

static fmi2Status unsupported(fmi2Component c)
{
    return fail(c, "This FMU lacks that function, as its modelDescription.xml says.");
}

/* Common functions. */

EXPORTED const char *fmi2GetTypesPlatform(void) { return "default"; }

EXPORTED const char *fmi2GetVersion(void) { return "2.0"; }

EXPORTED fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[])
{
    (void)on; (void)count; (void)categories;
    return c == NULL ? fmi2Error : fmi2OK;
}

EXPORTED fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                                       const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging)
{
    const char *reason = NULL;
    Instance *self = NULL;
    (void)resources; (void)visible; (void)logging;
    if (name == NULL) name = "";
    if (guid == NULL || strcmp(guid, GUID) != 0) {
        reason = "The GUID is not this FMU's. Use the modelDescription.xml that came with it.";
    } else if (type != fmi2CoSimulation && !HAS_MODEL_EXCHANGE) {
        reason = "This model has no continuous rate. Use co-simulation.";
    } else if ((self = calloc(1, sizeof *self + strlen(name) + 1)) == NULL) {
        reason = "There is no memory for another instance.";
    }
    if (self == NULL) {
        if (functions != NULL && functions->logger != NULL) {
            functions->logger(functions->componentEnvironment, name, fmi2Error, "logStatusError", reason);
        }
        return NULL;
    }
    strcpy(self->name, name);
    self->type = type;
    self->logger = functions == NULL ? NULL : functions->logger;
    self->environment = functions == NULL ? NULL : functions->componentEnvironment;
    reset(&self->state);
    return self;
}

EXPORTED void fmi2FreeInstance(fmi2Component c) { free(c); }

EXPORTED fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                                        fmi2Real start_time, fmi2Boolean has_stop_time, fmi2Real stop_time)
{
    Instance *self = c;
    (void)has_tolerance; (void)tolerance; (void)has_stop_time; (void)stop_time;
    if (self == NULL || !isfinite(start_time)) return fail(c, "The start time is NaN or inf.");
    self->state.start_time = start_time;
    self->state.is_started = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return c == NULL ? fmi2Error : fmi2OK; }

EXPORTED fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    Instance *self = c;
    if (self == NULL || start(self) != fmi2OK) return fmi2Error;
    self->state.is_running = 1;
    warn_if_outside(self);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2Terminate(fmi2Component c) { return c == NULL ? fmi2Error : fmi2OK; }

EXPORTED fmi2Status fmi2Reset(fmi2Component c)
{
    if (c == NULL) return fmi2Error;
    reset(&((Instance *)c)->state);
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[])
{
    for (size_t i = 0; i < count; ++i) {
        if (c == NULL || get(c, references[i], values + i) != fmi2OK) return fmi2Error;
    }
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[])
{
    if (c == NULL) return fmi2Error;
    State *s = &((Instance *)c)->state;
    for (size_t k = 0; k < count; ++k) {
        const long i = references[k] < (fmi2ValueReference)TIME ? (long)references[k] : TIME;
        if (i >= OUTPUTS) return fail(c, "No parameter or input has this value reference.");
        if (!isfinite(values[k])) return fail(c, "A parameter or an input is NaN or inf.");
        if (s->values[i] == values[k]) continue;
        s->values[i] = values[k];
        s->has_outputs = s->has_rates = 0;
        if (i < INPUTS) s->is_started = 0;
    }
    return fmi2OK;
}

#define NO_VARIABLES(function, type) \
    EXPORTED fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count, type values[]) \
    { \
        (void)references; (void)values; \
        return only_reals(c, count); \
    }
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

static fmi2Status copy_state(fmi2Component c, const void *source, fmi2FMUstate *target)
{
    if (c == NULL || source == NULL || target == NULL) return fail(c, "A pointer to a state is NULL.");
    if (*target == NULL && (*target = malloc(sizeof(State))) == NULL) return fail(c, "There is no memory for a state.");
    memcpy(*target, source, sizeof(State));
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    return c == NULL ? fmi2Error : copy_state(c, &((Instance *)c)->state, state);
}

EXPORTED fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state)
{
    fmi2FMUstate own = c == NULL ? NULL : &((Instance *)c)->state;
    return copy_state(c, state, &own);
}

EXPORTED fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state)
{
    (void)c;
    if (state != NULL) {
        free(*state);
        *state = NULL;
    }
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size)
{
    (void)state; (void)size;
    return unsupported(c);
}

EXPORTED fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
{
    (void)state; (void)bytes; (void)size;
    return unsupported(c);
}

EXPORTED fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
{
    (void)bytes; (void)size; (void)state;
    return unsupported(c);
}

EXPORTED fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t unknown_count,
                                                 const fmi2ValueReference knowns[], size_t known_count,
                                                 const fmi2Real direction[], fmi2Real result[])
{
    (void)unknowns; (void)unknown_count; (void)knowns; (void)known_count; (void)direction; (void)result;
    return unsupported(c);
}

/* Model exchange. The model has no events. */

EXPORTED fmi2Status fmi2EnterEventMode(fmi2Component c) { return in_mode(c, fmi2ModelExchange); }

EXPORTED fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *events)
{
    memset(events, 0, sizeof *events);
    return in_mode(c, fmi2ModelExchange);
}

EXPORTED fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return in_mode(c, fmi2ModelExchange); }

EXPORTED fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_going_back, fmi2Boolean *has_event, fmi2Boolean *ends)
{
    (void)no_going_back;
    *has_event = *ends = 0;
    return in_mode(c, fmi2ModelExchange);
}

EXPORTED fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t)
{
    if (in_mode(c, fmi2ModelExchange) != fmi2OK) return fmi2Error;
    if (!isfinite(t)) return fail(c, "The time is NaN or inf.");
    State *s = &((Instance *)c)->state;
    s->model.t = t;
    s->has_outputs = s->has_rates = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count)
{
    if (in_mode(c, fmi2ModelExchange) != fmi2OK || start(c) != fmi2OK) return fmi2Error;
    if (count != CONTINUOUS_STATES) return fail(c, "The model has another number of states.");
    State *s = &((Instance *)c)->state;
    for (size_t i = 0; i < count; ++i) {
        if (!isfinite(x[i])) return checked(c, ${NAME}_NOT_FINITE);
    }
    for (size_t i = 0; i < count; ++i) s->model.a[i] = x[i];
    s->has_outputs = s->has_rates = 0;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t count)
{
    return get_states(c, RATES, rates, count);
}

EXPORTED fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count)
{
    return get_states(c, STATES, x, count);
}

EXPORTED fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count)
{
    (void)indicators;
    return count == 0 ? fmi2OK : fail(c, "The model has no event indicators.");
}

EXPORTED fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real sizes[], size_t count)
{
    if (count != CONTINUOUS_STATES) return fail(c, "The model has another number of states.");
    for (size_t i = 0; i < count; ++i) sizes[i] = nominal[i];
    return fmi2OK;
}

/* Co-simulation. */

EXPORTED fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_going_back)
{
    Instance *self = c;
    (void)no_going_back;
    if (in_mode(c, fmi2CoSimulation) != fmi2OK) return fmi2Error;
    State *s = &self->state;
    if (!s->is_running) return fail(c, "A step needs fmi2ExitInitializationMode first.");
    if (!(h >= 0)) return fail(c, "The communication step must not be negative or NaN.");
    /* An importer's sum of steps may drift, but by far less than this. */
    if (!(fabs(t - s->model.t) <= 1e-3 * h + 1e-9 * fabs(t))) {
        return fail(c, "The step does not start where the last one ended. To go back, use fmi2SetFMUstate.");
    }
    if (start(self) != fmi2OK) return fmi2Error;
    s->has_outputs = s->has_rates = 0;
    const int code = ${name}_advance(&s->model, fmax(t + h, s->model.t), s->values + INPUTS);
    warn_if_outside(self);
    return checked(self, code);
}

EXPORTED fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                                const fmi2Integer orders[], const fmi2Real values[])
{
    (void)references; (void)count; (void)orders; (void)values;
    return unsupported(c);
}

EXPORTED fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference references[], size_t count,
                                                 const fmi2Integer orders[], fmi2Real values[])
{
    (void)references; (void)count; (void)orders; (void)values;
    return unsupported(c);
}

EXPORTED fmi2Status fmi2CancelStep(fmi2Component c) { return unsupported(c); }

EXPORTED fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value)
{
    if (c == NULL || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Instance *)c)->state.model.t;
    return fmi2OK;
}

EXPORTED fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value)
{
    if (c == NULL || kind != fmi2Terminated) return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

/* The standard asks for fmi2Discard where a status is not available. */
#define NO_STATUS(function, type) \
    EXPORTED fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) \
    { \
        (void)c; (void)kind; (void)value; \
        return fmi2Discard; \
    }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)
