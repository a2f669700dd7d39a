"""Luxonis OAK-D cameras, through depthai 2 or 3."""
