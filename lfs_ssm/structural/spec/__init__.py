"""What a user chooses: the components and the other parts. It holds no survey."""
