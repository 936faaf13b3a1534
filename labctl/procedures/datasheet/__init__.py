"""The steps of a data sheet: polarisation, bias, recovery and jitter."""

from labctl.procedures.step import Step

STEPS: tuple[Step, ...] = ()
