"""What every layer builds on: pytrees, input checks, arithmetic and backend choices."""
