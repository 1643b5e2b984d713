"""Newton's method on the multipliers of the rows that couple a separable problem."""
