"""Formats that are not read. Each is named, so that none is called damaged or taken for a table."""

import re
from pathlib import Path

from jaxrom.io.entry import Refusal

_UNPACK = "Unpack it first."
_TO_VTK = "Convert it to .vtu, with ParaView or pyvista."
_FROM_ADIOS = "Write XDMF or .pvd instead, or save it from ParaView as .pvd."
_TO_ARRAY = "Read it with {}, and pass the array or save it as .npy."

# What the start of the file matches, the format, and the remedy.
_BY_CONTENT = [
    (rb"\x1f\x8b", "compressed with gzip", _UNPACK),
    (rb"BZh\d1AY", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", "compressed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", _UNPACK),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
    (rb"(\.\./)*(\.git)?/annex/objects/", "a git-annex pointer", "Fetch it with git annex get."),
    (rb"(?i)\s*<(!doctype html|html)", "an HTML page", "Download the raw file instead."),
    (rb"PAR1[\x15\0]", "a Parquet file", _TO_ARRAY.format("pandas")),
    (rb"ARROW1|FEA1", "an Arrow or Feather file", _TO_ARRAY.format("pandas")),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", "Export it as CSV."),
    (rb"SQLite format 3", "an SQLite database", "Export it as CSV."),
    (rb"GRIB(?s:...)[\x01\x02]", "a GRIB file", _TO_ARRAY.format("xarray and cfgrib")),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it with h4toh5."),
    (rb"SIMPLE  = ", "a FITS file", _TO_ARRAY.format("astropy")),
    (rb"\x89PNG", "a PNG image", _TO_ARRAY.format("Pillow")),
    (rb"\xff\xd8\xff", "a JPEG image", _TO_ARRAY.format("Pillow")),
    (rb"II\*\0|MM\0\*", "a TIFF image", _TO_ARRAY.format("Pillow")),
    (rb"%PDF-", "a PDF document", "Export the numbers as CSV."),
    (rb"Octave-1-[LB]", "in Octave's binary format", "Save it with save -v7."),
    (rb"#!TDV|#!SZPLT", "a binary Tecplot file", "Export it as Tecplot text, or as .vtu."),
    (rb"ADIOS-BP", "ADIOS2 output", _FROM_ADIOS),
    (rb"(?s).{0,200}<dolfin\b", "in DOLFIN's XML format", "Write it with XDMFFile.write."),
    (rb"MFEM (NC )?mesh|FiniteElementSpace", "an MFEM file", "Use its ParaViewDataCollection."),
    (rb"#std [48] ", "a Nek5000 field file", _TO_VTK),
    (rb"(?s).{4}ADF Database", "a CGNS file", _TO_VTK),
    (rb"%%MatrixMarket", "a Matrix Market file", _TO_ARRAY.format("scipy.io.mmread")),
    (
        rb"(?s)\s*(/\*.*?\*/\s*|//[^\n]*\n\s*)*+FoamFile\s*\{",
        "one file of an OpenFOAM case",
        'Pass the folder of the case, with the field as name="p".',
    ),
    (rb"\$(MeshFormat|NOD)", "a Gmsh file", _TO_VTK),
    (rb"(?s)(%[^\n]*\n)*NDIME ?=", "an SU2 mesh", _TO_VTK),
    (rb"ply\r?\n", "a PLY mesh", _TO_VTK),
    (rb"C?OFF\s+\d", "an OFF mesh", _TO_VTK),
    (rb"solid[^\n]*\n\s*facet", "an STL mesh", _TO_VTK),
    (rb"(?i)(\*\*[^\n]*\n)*\*(heading|node|keyword)\b", "an Abaqus or LS-DYNA deck", _TO_VTK),
    (rb"ITEM: TIME", "a LAMMPS dump", _TO_ARRAY.format("ASE or OVITO")),
    (
        rb"(%[^\n]*\n)*% ?(Coordinates|Grid)\s*\n",
        "a COMSOL export in sections",
        "Export it in the Spreadsheet format, or as .vtu.",
    ),
    (rb'\s*(\{\s*"|\[\s*\{)', "a JSON file", _TO_ARRAY.format("json")),
]
_BY_SUFFIX = {
    ".cas": ("a Fluent case", "Export it as EnSight Gold."),
    ".msh": ("a Gmsh or Fluent mesh", _TO_VTK),
    ".odb": ("an Abaqus database", "Export the field as CSV."),
    ".mph": ("a COMSOL model", "Export the field as a spreadsheet, or as .vtu."),
    ".bp": ("ADIOS2 output", _FROM_ADIOS),
    ".zarr": ("a Zarr store", _TO_ARRAY.format("xarray")),
    ".rst": ("an Ansys result", "Export the field as CSV, or as .vtu with PyDPF."),
    ".frd": ("a CalculiX result", "Convert it to .pvd with ccx2paraview."),
    ".stl": ("an STL mesh", _TO_VTK),
    ".obj": ("an OBJ mesh", _TO_VTK),
    ".safetensors": ("a safetensors file", _TO_ARRAY.format("safetensors")),
}


def refuse_other_folders(path: Path) -> None:
    if path.suffix.lower() in (".bp", ".zarr"):
        refuse_other_formats(path, b"")


def refuse_other_formats(path: Path, start: bytes) -> None:
    start = start.removeprefix(b"\xef\xbb\xbf")
    found = next((named for mark, *named in _BY_CONTENT if re.match(mark, start)), None)
    if found and found[0] == "a JSON file" and path.suffix == ".series":
        return  # ParaView's list of files.
    if described := found or _BY_SUFFIX.get(path.suffix.lower()):
        kind, remedy = described
        raise Refusal(f"{path} is {kind}, which jaxrom does not read. {remedy}")
