"""The text of `explain`: the problem, the method, and what is guaranteed of it."""
