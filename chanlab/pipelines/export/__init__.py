"""Write a model as ONNX, or a linear filter as MATLAB matrices, once the copy has been checked."""

from chanlab.pipelines.export.pipeline import Exported, export_estimator

__all__ = ["Exported", "export_estimator"]
