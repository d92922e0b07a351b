"""MAT, HDF5, NumPy, CSV and raw I/Q files as named arrays. Nothing here knows a workspace.

`files.open_file` is the way in, and `known` lists the formats.
"""
