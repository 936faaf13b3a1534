"""What making the bench safe could not do."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Undone:
    text: str
    """What was to be done and why it was not, as in "switch the laser off (no answer)"."""
    instrument: str
    """Its section in the bench file."""
    by_hand: bool
    """Whether a person works that instrument."""
