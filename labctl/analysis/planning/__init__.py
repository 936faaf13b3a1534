"""Choosing the values of μ and the times that reach a precision."""
