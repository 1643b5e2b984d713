"""Track convex problems that change over time, one cheap step a sample."""
