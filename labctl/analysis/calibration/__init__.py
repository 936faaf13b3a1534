"""What is known of the bench: attenuator curves and the meter's linearity."""
