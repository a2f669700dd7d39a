"""Printed markers: their layout on pads, finding them in an image, and the pose that their corners show."""
