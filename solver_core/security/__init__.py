"""What a day must keep in hand beyond its own limits, and what may be done within them. No method knows of these."""
