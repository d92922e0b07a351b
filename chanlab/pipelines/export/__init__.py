"""Write a model as C or ONNX, or a linear filter for MATLAB, once the copy has been checked."""

from chanlab.pipelines.export.pipeline import Exported, export_estimator

__all__ = ["Exported", "export_estimator"]
