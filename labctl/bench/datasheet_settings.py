"""The campaign file's sections for the data sheet's steps. docs/datasheet.md explains each key."""

from pydantic import Field

from labctl.bench.section import Fraction, NotNegative, Positive, Seconds, Section


class PolarisationSearch(Section):
    mu: Positive | None = Field(None, le=1)
    seconds_per_move: Seconds = 1.0
    max_moves: int = Field(40, ge=24, le=500)
    ratio_seconds: Seconds = 5.0


class BiasSweep(Section):
    mu: Positive | None = Field(None, le=1)
    start_ua: Positive | None = None
    stop_ua: Positive | None = None
    points: int = Field(40, ge=5, le=2000)
    seconds_per_point: Seconds = 1.0
    dark_seconds: Seconds = 10.0
    choose_working_point: bool = True
    unplugged: bool = False


class Recovery(Section):
    photons_per_s: Positive = 1e6
    seconds: Seconds = 30.0
    span_ns: float = Field(1600.0, ge=10, le=1e6)


class Jitter(Section):
    mu: float = Field(0.003, gt=0, le=1)
    seconds: Seconds = 30.0
    laser_fwhm_ps: NotNegative | None = None
    tagger_fwhm_ps: NotNegative | None = None
    share_uncertainty: Fraction = 0.1


class DatasheetSettings(Section):
    polarisation_search: PolarisationSearch = PolarisationSearch()
    bias_sweep: BiasSweep = BiasSweep()
    recovery: Recovery = Recovery()
    jitter: Jitter = Jitter()
