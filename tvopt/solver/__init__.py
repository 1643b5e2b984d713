"""The exact solver: warm, compiled where it can be, and verified whatever found the point."""
