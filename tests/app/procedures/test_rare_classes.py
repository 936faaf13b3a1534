import pytest

import labctl
from tests.app.helpers import NO_CHECKS, SHORT, Lab, stop_at
from tests.app.rough_benches import twin


def test_a_class_that_is_rare_in_the_usual_light_does_not_stop_the_run(tmp_path):
    """At μ = 2, these pixels all fire in 0.3 of the look's two million pulses."""
    weak = twin(pixel_efficiencies=[0.005, 0.009, 0.015, 0.024]) | {"thresholds.scan_mu": 2}
    path = tmp_path / "run.h5"
    with pytest.raises(KeyboardInterrupt):
        Lab(SHORT | NO_CHECKS | weak).run(path, stop_at("point 2/2"))
    run = labctl.resume(path, report=False).run
    assert run.status == "complete"
    assert run.points[0].levels == (0, 1, 2, 3, 4)
    assert run.records["thresholds/windows1"]["at_least"][3] > 1000
