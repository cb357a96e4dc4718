"""From a traced model to C99, and from that to an FMU."""
