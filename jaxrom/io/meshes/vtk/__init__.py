"""VTK's formats and EnSight, which pyvista reads in a child process."""
