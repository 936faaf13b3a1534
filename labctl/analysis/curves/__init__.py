"""The data sheet's curves: bias, polarisation, recovery and jitter."""
