"""From counts and curves to results. Reads no file and no instrument."""
