"""How things look: the terminal, and each scheme's style in plots."""
