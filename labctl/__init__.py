"""Characterise a photon-number-resolving detector."""
