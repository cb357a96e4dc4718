"""Error measures, the validated domain, and the error estimate. They serve any reduced model."""
