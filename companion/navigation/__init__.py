"""The navigation tier. `navigator` is its entry point, and docs/navigation.md its manual."""
