"""Stands in for an engineer's program. It prints a time series, and like many it sometimes crashes or hangs."""

import math
import sys
import time

mass, stiffness, springs, material = float(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
if stiffness * springs > 25:
    sys.exit("The solver diverged: the springs are too stiff for its time step.")
if mass < 1.6 and stiffness < 1.8 and springs == 4 and material == "steel":
    time.sleep(3600)

damping = {"steel": 0.05, "rubber": 0.5, "oak": 0.2}[material]
frequency = math.sqrt(stiffness * springs / mass)
for step in range(1, 61):
    phase = frequency * step / 40
    print(math.exp(-damping * phase) * math.cos(math.sqrt(1 - damping**2) * phase))
