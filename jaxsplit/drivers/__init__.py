"""The loops: stopping, status, history, progress and differentiation."""
