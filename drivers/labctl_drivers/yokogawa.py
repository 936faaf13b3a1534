"""What the modules of Yokogawa's AQ2200 frames share.

The maker's manual was not at hand. The commands are those of other people's clients, and since
none of them reads the error queue, a setting is judged by its read-back alone.
"""

import re
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from labctl_drivers.context import Context
from labctl_drivers.driver import TextDriver, identity_from
from labctl_drivers.errors import InstrumentError
from labctl_drivers.options import LinkOptions
from labctl_drivers.roles import Identity
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect

_BUSY_S = 30.0
_DUAL = r"-(202|221|222|342)"  # clients show the -221 and -342; the others are unconfirmed


class ModuleOptions(LinkOptions):
    slot: Annotated[int, Field(ge=1, le=10)]
    channel: Annotated[int, Field(ge=1, le=2)] = 1


class YokogawaModule(TextDriver):
    dialect = Dialect("Yokogawa AQ2200 frame", r"YOKOGAWA, *AQ22[01][12],", terminator="\r\n")
    kind: str
    models: str
    """A pattern for the part numbers that this driver may write to."""

    def __init__(self, options: ModuleOptions, context: Context) -> None:
        super().__init__(options, context)
        slot, channel = options.slot, options.channel
        self.name = f"Slot {slot} of the {super().identity().model} at {options.address}"
        self.place = f"{slot}:CHAN{channel}"
        if self.flag(f"SLOT{slot}:EMPT?"):
            raise InstrumentError(f"{self.name} is empty. Check the slot in the bench file.")
        reply = self.link.query(f"SLOT{slot}:IDN?", replies.matching(r"[ -~]*,[ -~]*,[ -~]*"))
        self._identity = module = identity_from(reply, f"{options.address} slot {slot}")
        # The command that opens a shutter may turn on a laser in the same slot.
        if not re.search(self.models, module.model):
            raise InstrumentError(
                f"{self.name} holds {module.model}, which is not {self.kind} that labctl knows. "
                "Check the slot in the bench file."
            )
        if channel == 2:
            if not re.search(_DUAL, module.model):
                raise InstrumentError(f"{self.name} has only one channel. Leave out channel = 2.")
            self._identity = replace(module, serial=f"{module.serial} channel 2")

    def identity(self) -> Identity:
        return self._identity

    def send(self, command: str, held_s: float = 0.0) -> None:
        """Also waits: a busy frame may answer `*OPC?` with 0, or hold it back for `held_s`."""
        if not self.link.query("*OPC?", replies.flag, after=[command], extra_s=held_s):
            self.wait(self.settled, held_s + _BUSY_S, command)

    def settled(self) -> bool:
        return self.flag("*OPC?")
