"""The photon number of a single nanowire, from the time of its pulse's edge."""
