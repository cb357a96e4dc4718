"""OpenFOAM cases, read from their files.

VTK's reader rounds to single precision, keeps the processors' order of cells, reads no collated
case, and gives up a whole case for one directive. foamlib is under the GPL.
"""
