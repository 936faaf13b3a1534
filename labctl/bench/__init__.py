"""Settings, and the instruments behind the guard."""
