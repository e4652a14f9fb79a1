# The flashed controller against a plant that todkit cannot state: a cart and pendulum with the true
# sines and cosines, and dry friction. The certificate is for the linear model; this shows how far
# from upright it is a fair guide. Run: python examples/nonlinear_pendulum.py
import numpy as np
from scipy.integrate import solve_ivp

import todkit

# The numbers behind the example's A and B, in SI units.
CART, BOB, ARM, INERTIA, DRAG, GRAVITY = 0.5, 0.2, 0.3, 0.006, 0.1, 9.8
FRICTION = 0.02


def motion(_, state, force):
    _, speed, angle, spin = state
    coupling = BOB * ARM * np.cos(angle)
    push = force - DRAG * speed - FRICTION * np.tanh(speed / 0.01)
    push -= BOB * ARM * spin**2 * np.sin(angle)
    masses = [[CART + BOB, -coupling], [-coupling, INERTIA + BOB * ARM**2]]
    cart, bob = np.linalg.solve(masses, [push, BOB * ARM * GRAVITY * np.sin(angle)])
    return speed, cart, spin, bob


design = todkit.load_example("pendulum").replace(
    actuators={"range": 20.0}, target={"format": "f32"}
)
period, samples = design.plant.period, 400

for degrees in (5, 15, 25, 35, 45):
    kernel, state, sent = todkit.Kernel(design), np.array([0, 0, np.radians(degrees), 0]), 0
    for _ in range(samples):
        (force,) = kernel.step(state)
        sent += kernel.sent.sum()
        state = solve_ivp(motion, (0, period), state, args=(force,)).y[:, -1]
        if abs(state[2]) > np.pi / 2:
            print(f"from {degrees} degrees: fell")
            break
    else:
        share = sent / (samples * len(state))
        print(f"from {degrees} degrees: upright, with {share:.0%} of the readings sent")
