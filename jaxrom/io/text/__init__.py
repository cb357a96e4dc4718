"""Numbers in text files, as spreadsheets, solvers, Fortran and people write them.

`np.loadtxt` and its kin must be told the encoding, the separator and the header, and read neither
decimal commas nor Fortran's exponents.
"""

from jaxrom.io.text.listing import list_text

__all__ = ["list_text"]
