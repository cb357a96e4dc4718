"""Speed benchmarks and the paper's studies. Run each as `python -m benchmarks.FOLDER.NAME`."""

import jax

jax.config.update("jax_enable_x64", True)
