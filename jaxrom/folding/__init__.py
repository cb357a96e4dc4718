"""A right-hand side as linear stretches between non-linear terms, folded into small matrices.

`traced` and `rewrite` make the graph, and `expansion` writes each of its values as a sum of parts
with scalar factors θ(t, args). `splitting` finds the non-linear terms, and `matrices` folds the
stretches round them. `sampled` then keeps a few entries of each term, or `tensors` all of a
polynomial's coefficients. Either gives a `fold`, which passes a `check`.
"""

from jaxrom.folding.classification import Structure, structure

__all__ = ["Structure", "structure"]
