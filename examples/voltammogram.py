"""A cyclic voltammogram of O + e⁻ ⇌ R with Butler–Volmer kinetics, beside the PDE's.

SI units. The particles stand for a 1 mM solution. Writes voltammogram.png.
"""

import numpy as np
from matplotlib import pyplot

import gpurobin as gr

FARADAY, PER_VOLT = 96485.0, 38.92  # C / mol, and F / RT at 25 °C
D, K0, ALPHA, CONCENTRATION = 1e-9, 1e-3, 0.5, 1.0  # m² / s, m / s, -, mol / m³
SPEED, TURN, WIDTH, COUNT = 0.1, 0.25, 6e-4, 4_000_000  # V / s, V, m, particles

# A potentiostat's staircase, in steps of 5 mV from +TURN to −TURN and back.
edges = np.linspace(0, 4 * TURN / SPEED, 201)
potential = np.abs(SPEED * (edges[1:] + edges[:-1]) / 2 - 2 * TURN) - TURN
reduction = gr.Schedule(edges[:-1], K0 * np.exp(-ALPHA * PER_VOLT * potential))
oxidation = gr.Schedule(edges[:-1], K0 * np.exp((1 - ALPHA) * PER_VOLT * potential))

model = gr.Model(
    domain=gr.Box(lower=[0], upper=[WIDTH]),
    species={"O": gr.Species(D), "R": gr.Species(D)},
    initial=[gr.Release("O", count=COUNT)],
    reactions=[
        gr.Reaction("O -> R", reduction, on="x_min"),
        gr.Reaction("R -> O", oxidation, on="x_min"),
    ],
)
times = edges[::2]
result = gr.simulate(model, times=times, bins=10, seed=1)
report = gr.compare(result)
print(f"agrees with the PDE: {report.passed} (p = {report.p_value:.2g})")

figure, ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
for data, mark, label in ((result, ".", "particles"), (report.expected, "k-", "PDE")):
    reduced = data.fired.sel(reaction="O -> R") - data.fired.sel(reaction="R -> O")
    current = -FARADAY * CONCENTRATION * WIDTH / COUNT * np.diff(reduced) / np.diff(times)
    ax.plot(potential.reshape(-1, 2).mean(axis=1), current, mark, lw=1, label=label)
    print(f"{label}: a cathodic peak of {-current.min():.2f} A/m²")
randles_sevcik = 0.4463 * FARADAY * CONCENTRATION * np.sqrt(D * PER_VOLT * SPEED)
print(f"infinitely fast kinetics would give {randles_sevcik:.2f} A/m²")
ax.set(xlabel="E − E⁰ (V)", ylabel="current density (A/m²)")
ax.legend(frameon=False)
figure.savefig("voltammogram.png", dpi=150)
