"""The simplex method on a dense tableau, for small linear programs."""
