"""What wraps any OFDM family: precoder groups, `align`, `guard` and a noise estimate.

`chain.Stages.run` shows their order. Each is written once, for NumPy arrays and for the tensors
from which an ONNX graph is traced; `arrays` holds what the two spell differently.
"""
