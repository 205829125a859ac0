"""How well a model predicts, and whether it is healthy."""
