"""Measurements, and the campaign that orders them."""
