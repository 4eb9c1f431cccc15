"""What the solver raises."""


class POMDPError(ValueError):
    """A bad model, policy, file or setting. The message says where, and the remedy."""
