"""A motion model of low-pitch spiral raw data, fitted to its half-turn frames."""
