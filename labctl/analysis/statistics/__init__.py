"""Photon statistics of unknown light, and tomography."""
