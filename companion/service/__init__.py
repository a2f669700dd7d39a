"""The daemon: processes, link loop and publisher."""
