"""Hardware and files in, samples out."""
