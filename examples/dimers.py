"""Ligands pair up in solution, and receptors on a cell's surface bind only the dimers.

In µm and seconds, over a patch of the membrane. Writes dimers.png.
"""

import numpy as np
from matplotlib import pyplot

import gpurobin as gr

PER_NANOMOLAR = 0.6022  # molecules / µm³
SIDE, HEIGHT = 3, 10  # µm
LIGANDS = round(100 * PER_NANOMOLAR * SIDE**2 * HEIGHT)  # 100 nM
K_ON = 5e6 / (1e9 * PER_NANOMOLAR)  # 5e6 / (M s), in µm³ / s
RECEPTORS = 200  # per µm²

model = gr.Model(
    domain=gr.Box(lower=[0, 0, 0], upper=[SIDE, SIDE, HEIGHT]),
    species={"L": gr.Species(D=100), "L2": gr.Species(D=80)},
    boundaries={
        **dict.fromkeys(["x_min", "x_max", "y_min", "y_max"], gr.Periodic()),
        "z_min": gr.Robin(K={"L2": 4 * K_ON * RECEPTORS}, k_off=0.2, capacity=RECEPTORS),
    },
    initial=[gr.Release("L", LIGANDS)],
    reactions=[gr.Reaction("2 L -> L2", K_ON), gr.Reaction("L2 -> 2 L", 1.0)],
)
# Molecules that meet are not independent, so the verdict takes their spread from replicates.
result = gr.simulate(model, times=np.linspace(0, 6, 25), bins=[1, 1, 10], replicates=10, seed=1)
print(gr.summary(result))
report = gr.compare(result)
print(f"agrees with the PDE: {report.passed} (p = {report.p_value:.2g})")

figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
for data, style in ((result.mean("replicate"), "o"), (report.expected, "-")):
    shares = {
        "monomers": data.free.sel(species="L"),
        "free dimers": 2 * data.free.sel(species="L2"),
        "bound dimers": 2 * data.adsorbed.sel(species="L2", boundary="z_min"),
    }
    for index, (name, ligands) in enumerate(shares.items()):
        label = name if style == "o" else None
        ax.plot(data.time, ligands / LIGANDS, style, c=f"C{index}", ms=4, lw=1, label=label)
ax.set(
    xlabel="time (s)", ylabel="share of the ligands", title="particles (dots) and the PDE (lines)"
)
ax.legend(frameon=False)
figure.savefig("dimers.png", dpi=150)
