"""The twins behind sockets and serial ports, each speaking its instrument's own protocol."""

from labctl_drivers.emulators.faults import FAULTS
from labctl_drivers.emulators.models import DEFAULT_MODELS, MODELS
from labctl_drivers.emulators.serving import Emulators, serve

__all__ = ["DEFAULT_MODELS", "FAULTS", "MODELS", "Emulators", "serve"]
