"""Opening a bench."""

import pytest

from labctl.api.checks import make_safe
from labctl.api.emulation import emulate
from labctl.bench.connect import connect
from labctl.campaign.settings import load_settings
from labctl_drivers import registry
from labctl_drivers.errors import InstrumentError, TransientError

VIRTUAL = {"simulation.speed": 0}


@pytest.fixture
def bench(tmp_path):
    return tmp_path / "bench.toml"


def test_at_speed_0_drivers_wait_on_the_emulators_clock_and_can_still_time_out(bench):
    with emulate(bench, overrides=VIRTUAL) as emulators:
        with connect(load_settings(bench=bench)) as opened:
            opened.tagger.count(10)
            assert 10 <= emulators.world.clock.now_s() < 12
        impatient = {"meter.timeout_s": 1}
        with connect(load_settings(bench=bench, overrides=impatient)) as opened:
            link = opened.meter._instrument._instrument.link
            with pytest.raises(TransientError, match="within 1 s"):
                link.query("READ?", float, after=["AVER 9000"])


def test_a_bench_with_an_instrument_from_elsewhere_keeps_real_time(bench, tmp_path):
    with emulate(bench, overrides=VIRTUAL), emulate(tmp_path / "other.toml") as other:
        mixed = {"bias.address": other.entries["bias"]["address"]}
        with connect(load_settings(bench=bench, overrides=mixed)) as opened:
            assert opened.real_time


SECTIONS = ("laser", "attenuator1", "attenuator2", "attenuator3", "bias")
SECTIONS += ("meter", "monitor", "tagger", "switch", "polarisation")
EXTRA = {"monitor": "pm100usb", "switch": "osw22", "polarisation": "hp11896a", "tagger": "swabian"}


class LibraryError(Exception):
    pass


def fail(*arguments, **options):
    raise LibraryError("the board is offline")


class Broken:
    def __getattr__(self, method):
        return fail


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    path = tmp_path_factory.mktemp("served") / "bench.toml"
    overrides = VIRTUAL | {"optics.layout": "switch"}
    with emulate(path, models=EXTRA | {"bias": "gs200"}, overrides=overrides) as emulators:
        yield path, emulators


@pytest.fixture
def left_on(served):
    """The bench file, the emulators, and a function that names what is still dangerous."""
    path, emulators = served
    world = emulators.world
    with connect(load_settings(bench=path), tolerant=True) as opened:
        opened._instruments["laser"].set_emitting(True)
        opened._instruments["bias"].set_current_ua(1.0)
        opened._instruments["bias"].set_output_on(True)
        for name in SECTIONS[1:4]:
            opened._instruments[name].set_shutter_open(True)

    def hazards():
        lit = {f"attenuator{n}": f.shutter_open for n, f in enumerate(world.filters, 1)}
        found = lit | {"laser": world.emitting, "bias": world.bias_ua}
        return {name for name, there in found.items() if there}

    assert hazards() == set(SECTIONS[:5])
    return path, emulators, hazards


@pytest.mark.parametrize(
    ("section", "stand_in"),
    [(name, fail) for name in SECTIONS]
    + [(name, Broken) for name in ("laser", "attenuator2", "bias", "meter")],
)
def test_safe_goes_on_past_an_unknown_error(left_on, monkeypatch, section, stand_in):
    path, emulators, hazards = left_on
    open_instrument = registry.open_instrument

    def spoilt(role, driver, options, context):
        if {"driver": driver, **options} == emulators.entries[section]:
            context.cleanup.callback(fail)
            return stand_in()
        return open_instrument(role, driver, options, context)

    monkeypatch.setattr(registry, "open_instrument", spoilt)
    result = make_safe(path)
    assert hazards() == {section} & set(SECTIONS[:5])
    assert result.safe is (not hazards())
    (failed,) = [entry for entry in result.instruments if not entry.ok]
    assert failed.name == section
    assert "the board is offline" in failed.problems[0]


def test_safe_comes_before_what_it_does_not_need_is_even_opened(left_on, monkeypatch):
    path, _, hazards = left_on
    open_instrument, seen = registry.open_instrument, {}

    def watched(role, *rest):
        seen[role] = hazards()
        return open_instrument(role, *rest)

    monkeypatch.setattr(registry, "open_instrument", watched)
    result = make_safe(path, overrides={"meter.adress": "a slip"})
    assert not any(seen[role] for role in ("meter", "tagger", "switch", "polarisation"))
    assert (result.safe, result.ok) == (True, False)


def test_a_campaign_names_the_instrument_whose_library_failed(served, monkeypatch):
    monkeypatch.setattr("serial.serial_for_url", fail)
    with (
        pytest.raises(InstrumentError, match=r"\[laser\].*the board is offline"),
        connect(load_settings(bench=served[0])),
    ):
        pass
