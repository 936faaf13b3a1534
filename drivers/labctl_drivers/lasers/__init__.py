"""Pulsed lasers."""
