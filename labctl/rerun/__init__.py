"""A stored run again: from its recording, or on twins built from it."""
