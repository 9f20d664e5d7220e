"""Published earnings processes, ready to simulate or to turn into a chain."""
