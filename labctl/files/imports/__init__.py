"""Histograms and time tags from other programs."""
