"""KITTI's raw drives."""
