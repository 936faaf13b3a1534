"""Getting back in step, on a line where late replies are never lost."""

import pytest

from labctl_drivers.errors import InstrumentError, TransientError
from tests.drivers.transcript import transcript

WHO = "EXFO,FVA-3150,123456,1.0"
HELLO = ("*IDN?", WHO)
SHUT = [("D 1", None), ("D?", "1"), ("D?", "1")]


def attenuator_on(context, lines):
    return transcript(context, "attenuator.exfo_fva3150", lines)


@pytest.mark.parametrize(
    ("first", "rest"),
    [(None, "-11.0\r\n"), (b"-1", "1.0\r\n"), (b"-11.0", ""), (None, ""), ("-1_1", "")],
    ids=["late", "split", "unterminated", "missing", "garbled"],
)
def test_a_bad_reply_is_never_the_next_answer(context, first, rest):
    lines = [HELLO, ("ATT?", first), ("*IDN?", rest + WHO), ("ATT?", "-22.0")]
    with attenuator_on(context, lines) as attenuator:
        with pytest.raises(TransientError, match=r"COM3.*'ATT\?'"):
            attenuator.attenuation_db()
        assert attenuator.attenuation_db() == 22


def test_a_late_identity_is_not_taken_for_being_in_step(context):
    lines = [
        *[HELLO, ("ATT?", None), ("*IDN?", None)],
        *[("*IDN?", f"-11.0\r\n{WHO}"), ("ATT?", f"{WHO}\r\n-22.0")],
    ]
    with attenuator_on(context, lines) as attenuator:
        for _ in range(2):
            with pytest.raises(TransientError):
                attenuator.attenuation_db()
        assert attenuator.attenuation_db() == 22


def test_a_reply_left_by_another_program_is_passed_over(context):
    with attenuator_on(context, [("*IDN?", f"0\r\n{WHO}"), *SHUT]) as attenuator:
        attenuator.set_shutter_open(False)


def test_clean_up_works_after_an_interrupt_between_write_and_read(context):
    lines = [HELLO, ("ATT?", KeyboardInterrupt()), ("*IDN?", f"0\r\n{WHO}"), *SHUT]
    with attenuator_on(context, lines) as attenuator:
        with pytest.raises(KeyboardInterrupt):
            attenuator.attenuation_db()
        attenuator.set_shutter_open(False)


def test_shutting_tries_again_after_a_dropped_link(context):
    with attenuator_on(context, [HELLO, ("D 1", BrokenPipeError()), HELLO, *SHUT]) as attenuator:
        attenuator.set_shutter_open(False)


def test_an_instrument_that_cannot_answer_is_still_told_to_shut(context):
    lines = [HELLO, ("ATT?", None), ("*IDN?", None), ("*IDN?", None), ("D 1", None)]
    with attenuator_on(context, lines) as attenuator:
        with pytest.raises(TransientError):
            attenuator.attenuation_db()
        with pytest.raises(TransientError):
            attenuator.set_shutter_open(False)


def test_nothing_is_sent_to_another_instrument_that_took_the_address(context):
    stranger = ("*IDN?", "EXFO,FVA-3150,999999,1.0")
    with attenuator_on(context, [HELLO, ("ATT?", None), stranger, stranger]) as attenuator:
        with pytest.raises(TransientError):
            attenuator.attenuation_db()
        with pytest.raises(InstrumentError, match="999999"):
            attenuator.set_shutter_open(False)


def test_the_wrong_instrument_is_refused_by_name(context):
    with (
        pytest.raises(InstrumentError, match=r"GS210.*expected.*EXFO"),
        attenuator_on(context, [("*IDN?", "YOKOGAWA,GS210,91W000001,2.02")]),
    ):
        pass
