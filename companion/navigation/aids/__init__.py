"""The sources that correct the filter: for each, its measurement model and its life cycle."""
