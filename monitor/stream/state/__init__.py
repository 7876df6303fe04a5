"""What the daemon keeps in topics of its own, and the formats of those records."""
