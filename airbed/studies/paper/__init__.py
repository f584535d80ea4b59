"""`airbed reproduce`: the paper's figures, and its claims."""
