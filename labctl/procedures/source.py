"""The step that measures unknown light."""

from labctl.procedures.step import Step

STEPS: tuple[Step, ...] = ()
