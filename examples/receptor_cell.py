"""How much does a cell take up when receptors cover only 6% of it?

Lengths are in µm and times in s. Writes receptor_cell.png.
"""

import numpy as np

import gpurobin as gr

RECEPTORS, SIZE, RADIUS, BATH = 100, 0.25, 5.0, 10.0

# A golden spiral spreads points evenly over a sphere.
turns = np.arange(RECEPTORS) + 0.5
z, angle = 1 - 2 * turns / RECEPTORS, np.pi * (3 - np.sqrt(5)) * turns
ring = np.sqrt(1 - z**2)
centers = RADIUS * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])

model = gr.Model(
    domain=gr.Ball(center=[0, 0, 0], radius=BATH),
    obstacles={"cell": gr.Ball(center=[0, 0, 0], radius=RADIUS)},
    species={"ligand": gr.Species(D=100)},
    boundaries={
        f"receptor {i}": gr.Absorbing(on="cell", region=gr.Ball(center=center, radius=SIZE))
        for i, center in enumerate(centers)
    },
    initial=[gr.Release("ligand", count=20_000)],
)
result = gr.simulate(model, times=[0.05], record=["events"], seed=1)
print(gr.summary(result))

perfect = gr.solve_pde(model.replace(boundaries={"cell": gr.Absorbing()}), times=[0.05])
print(f"uptake: {float(result.adsorbed.sum() / perfect.adsorbed.sum()):.0%} of a perfect sink's")
gr.plot_hits(result).savefig("receptor_cell.png", dpi=150)
