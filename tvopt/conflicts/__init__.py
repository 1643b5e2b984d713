"""Why a sample has no solution: the constraints that contradict each other."""
