"""Reading and checking a model's inputs."""
