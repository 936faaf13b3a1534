"""HP 8156A."""

from labctl_drivers.attenuators.scpi import ScpiAttenuator
from labctl_drivers.context import Context
from labctl_drivers.options import LinkOptions
from labctl_drivers.transports.text import Dialect


class Hp8156a(ScpiAttenuator):
    dialect = Dialect("HP 8156A", r"(HEWLETT|Agilent|HP)[\w -]*, *(HP ?)?8156A")

    def __init__(self, options: LinkOptions, context: Context) -> None:
        super().__init__(options, context)
        self.name_commands()

    def settled(self) -> bool:
        return self.flag("*OPC?")
