"""The default for sparse regression: rounds of a few columns, each solved by a fitting engine."""
