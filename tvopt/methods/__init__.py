"""The six running methods: a file each, with its options, its split and its recursion."""
