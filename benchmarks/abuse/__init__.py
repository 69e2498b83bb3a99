"""What the worst requests of one user do to a writer to another database."""
