"""What the stars are, and how Gaia sees them (paper §5). Functions of arrays."""
