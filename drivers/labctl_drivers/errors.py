"""What instruments raise. A message names the instrument, the command, the reply and a remedy."""


class InstrumentError(Exception):
    """An instrument failed or refused."""


class OptionError(InstrumentError):
    """A bench file's entry names no known driver, or gives it a wrong option."""


class LimitError(InstrumentError):
    """A value is outside the instrument's range. Nothing was sent."""


class OverRangeError(InstrumentError):
    """A meter has more light than its range can read."""


class TransientError(InstrumentError):
    """A fault that may pass: a timeout, a garbled reply, a dropped link, lost sync or lost tags.

    The next call gets back in step first, so the caller may simply try again.
    """
