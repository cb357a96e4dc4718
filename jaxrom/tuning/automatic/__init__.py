"""`reduce`: rank, rows, τ and step from a tolerance."""
