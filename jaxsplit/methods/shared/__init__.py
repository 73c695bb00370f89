"""What several methods share, and the interface that all of them meet."""
