"""What does not stop a measurement, but its owner should know."""

import labctl
from labctl.bench import connect

QUICK = {"simulation.speed": 100}


def said_of_the_bias(result):
    (bias,) = [entry for entry in result.instruments if entry.name == "bias"]
    return " ".join(bias.problems)


def test_safe_tells_of_an_automatic_reset_that_a_kill_left_off(tmp_path):
    bench = tmp_path / "bench.toml"
    with labctl.emulate(bench, models={"bias": "quantum_opus"}, overrides=QUICK) as emulators:
        assert "reset off" not in said_of_the_bias(labctl.check(bench))
        emulators._devices["bias"].exchange('SNDT 4,"+E0;"')
        result = labctl.make_safe(bench)
    assert result.ok
    assert "automatic reset off" in said_of_the_bias(result)


def test_a_voltage_limit_that_was_left_on_a_gs200_is_warned_of(tmp_path, monkeypatch, capsys):
    bench = tmp_path / "bench.toml"
    with labctl.emulate(bench, models={"bias": "gs200"}, overrides=QUICK) as emulators:
        monkeypatch.setattr(connect, "RealClock", lambda: emulators.world.clock)
        assert "30 V on a latched wire" in said_of_the_bias(labctl.check(bench))
        for overrides, warned in (({}, True), ({"bias.limit_v": 2}, False)):
            with labctl.open_bench(bench, overrides=overrides):
                pass
            assert ("on a latched wire" in capsys.readouterr().err) is warned
