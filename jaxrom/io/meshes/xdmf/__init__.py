"""XDMF, read from its XML and HDF5. VTK's reader crashes on dolfinx's files, and rounds doubles."""
