"""The compiled programs that are kept in memory and on disk."""
