"""How a model is fitted, scored and logged, and how it reaches the registry."""
