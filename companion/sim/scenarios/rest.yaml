# On the ground, with the rotors stopped.
duration_s: 30
