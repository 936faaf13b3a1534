"""The steps of a data sheet: polarisation, bias, recovery and jitter."""

from labctl.procedures.datasheet import bias, jitter, polarisation, recovery

STEPS = (polarisation.STEP, bias.STEP, recovery.STEP, jitter.STEP)
