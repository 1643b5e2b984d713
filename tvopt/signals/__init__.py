"""Sample times, the signals that drive parameters, and the checks on their values."""
