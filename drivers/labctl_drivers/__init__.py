"""Instruments for labctl: roles, drivers, twins and emulators."""
