"""What a model file says: the data, how to read them, the model and how to publish."""
