"""All that depends on the JAX version or the machine: compiling, devices, memory, timing."""
