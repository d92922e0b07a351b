"""Fitted models in forms that other tools can run: real tensor operations, or plain matrices.

Whatever a family computes in NumPy is restated here, and the tests hold the two together. The
modules read the families' private tables and thresholds, so that none of those exists twice.
"""
