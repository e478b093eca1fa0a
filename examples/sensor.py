"""A sensor on the floor of a flow cell binds an analyte, and is then washed with buffer.

In µm and seconds, in a slice along the channel. Writes sensor.png.
"""

import numpy as np
from matplotlib import pyplot

import gpurobin as gr

LENGTH, HEIGHT, SPEED, D = 120, 20, 60, 60  # µm, µm, µm / s, µm² / s
DENSITY, SITES = 20, 600  # particles per µm² of the slice, and per µm of the sensor
K, K_OFF, WASH = 12, 0.25, 10  # µm / s, 1 / s, s

model = gr.Model(
    domain=gr.Box(lower=[0, 0], upper=[LENGTH, HEIGHT]),
    flow=gr.Poiseuille(SPEED),
    species={"analyte": gr.Species(D)},
    boundaries={
        "x_min": gr.Reservoir(gr.Schedule([0, WASH], [DENSITY, 0])),
        "x_max": gr.Outflow(),
        "sensor": gr.Robin(
            K, k_off=K_OFF, capacity=SITES, on="y_min", region=gr.Box([40, -1], [80, 1])
        ),
    },
)
result = gr.simulate(model, times=np.arange(0, 25), bins=[24, 5], seed=1)
report = gr.compare(result)
print(f"agrees with the PDE: {report.passed} (p = {report.p_value:.2g})")

figure, (top, bottom) = pyplot.subplots(
    2, figsize=(6.5, 5), height_ratios=[3, 1], layout="constrained"
)
for data, mark, label in ((result, "o", "particles"), (report.expected, "k-", "PDE")):
    covered = data.adsorbed.sel(boundary="sensor", species="analyte") / (40 * SITES)
    top.plot(data.time, covered, mark, ms=4, lw=1, label=label)

# Langmuir's kinetics, which a fit would assume: the sensor sees the inlet's density at once.
time, rate = np.linspace(0, 24, 241), K * DENSITY / SITES + K_OFF
ideal = (1 - K_OFF / rate) * -np.expm1(-rate * time.clip(max=WASH))
top.plot(time, ideal * np.exp(-K_OFF * (time - WASH).clip(0)), "--", c="0.5", label="no transport")
top.set(xlabel="time (s)", ylabel="share of the sites that are bound")
top.legend(frameon=False)
gr.plot_density(result, time=3, ax=bottom)
figure.savefig("sensor.png", dpi=150)
