"""Newton, Gauss–Newton and Krylov solvers on real vectors, and the derivative of their roots."""
