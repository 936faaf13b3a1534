"""One folder for each way from an instrument to classes of pulses."""
