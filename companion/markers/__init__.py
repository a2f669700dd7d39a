"""Printed markers: their layout on pads, and the pose that their corners show."""
