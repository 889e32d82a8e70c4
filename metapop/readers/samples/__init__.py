"""Tables of how much there is of each strategy, in samples from one or more sites."""
