"""Terminal output and pictures. Private."""
