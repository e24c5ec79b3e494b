"""Who sends which pilot when. Private."""
