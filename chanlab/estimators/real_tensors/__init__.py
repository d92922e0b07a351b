"""Complex arithmetic and linear algebra from real tensor operations, which are all that ONNX has.

`split` holds the complex tensor, `complex_functions` torch's functions of it, and `algebra` a
solver and an eigendecomposition. Nothing here knows about channels.
"""
