"""The paper's engine: the spline of least energy."""
