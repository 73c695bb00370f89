"""The methods, one to a file. Each is a pure `init` and a pure `step`."""
