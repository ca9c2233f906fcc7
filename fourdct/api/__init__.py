"""Where files meet methods: the functions that read what they need, for Python and for `cli`."""
