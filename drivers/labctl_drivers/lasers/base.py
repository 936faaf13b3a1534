"""A pulsed laser, for which a person can connect a continuous source instead."""

from abc import ABC, abstractmethod

from labctl_drivers.context import Context
from labctl_drivers.driver import TextDriver
from labctl_drivers.lasers.manual import ManualLaser
from labctl_drivers.options import LinkOptions


class PulsedLaser(TextDriver, ABC):
    has_continuous = False

    def __init__(self, options: LinkOptions, context: Context) -> None:
        super().__init__(options, context)
        self.continuous = False
        self._stand_in = ManualLaser(ManualLaser.Options(), context)

    @abstractmethod
    def _switch_on(self) -> None: ...

    @abstractmethod
    def _switch_off(self) -> None: ...

    @abstractmethod
    def _is_on(self) -> bool: ...

    @property
    def _by_hand(self) -> bool:
        return self.continuous and not self.has_continuous

    def set_continuous(self, continuous: bool) -> None:
        if continuous == self.continuous:
            return
        was_emitting = self.emitting()
        self.set_emitting(False)
        if not self.has_continuous:
            self._stand_in.set_continuous(continuous)
        self.continuous = continuous
        self.set_emitting(bool(was_emitting))

    def set_emitting(self, emitting: bool) -> None:
        if not emitting:
            self._switch_off()
        if self._by_hand:
            self._stand_in.set_emitting(emitting)
        elif emitting:
            self._switch_on()

    def emitting(self) -> bool | None:
        return self._is_on() or (self._by_hand and self._stand_in.emitting())
