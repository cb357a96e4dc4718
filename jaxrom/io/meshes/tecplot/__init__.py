"""Tecplot's text where it is more than a table.

VTK's reader rounds to single precision, drops the times, and hangs on a file that is cut short.
"""
