"""What a scheme is made of. Schemes import it as `nodes.scheme`."""
