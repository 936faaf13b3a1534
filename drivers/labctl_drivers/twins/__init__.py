"""One simulated light path and detector, and a twin for each role on top of it."""
