"""The methods: a file each, with its options and, for a running one, its split and recursion."""
