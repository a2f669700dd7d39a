"""Steps in the ground: tables, roofs and the tops of cliffs."""

import math

import numpy as np

from companion.geometry.rotations import about_z
from companion.sim.randomness import stream
from companion.sim.scenario import Scenario
from companion.sim.scene.rooms import Box, Face


def platform_faces(scenario: Scenario, ground_down_m: float, seed: int) -> tuple[Face, ...]:
    heading, random = math.radians(scenario.heading_deg), stream(seed, "platforms")
    faces = []
    for each in scenario.scene.platforms:
        # It reaches as far below the ground as above it, so that it stands in a hollow too.
        centre = about_z(heading) @ [each.forward_m, each.right_m, ground_down_m]
        faces += Box(centre, np.array([each.length_m / 2, each.width_m / 2, each.height_m]), heading).faces(random)
    return tuple(faces)
