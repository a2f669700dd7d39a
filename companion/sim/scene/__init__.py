"""The simulated world, and how a camera sees it."""
