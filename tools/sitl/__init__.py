"""PX4 in the loop: a simulated quadrotor with cameras, flown by real PX4 on the real daemon's poses."""
