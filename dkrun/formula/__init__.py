"""Formulas as users write them: parsing, evaluating with NumPy, and compiling for kernels."""
