"""Surface relaxation in a porous rock, as NMR measures it, in an image that is made here.

With slow relaxation the signal decays at the rate K S / V, which gives the pores' surface S per
volume V. Lengths are in µm and times in ms. Writes porous_relaxation.png.
"""

import json

import numpy as np
from matplotlib import pyplot
from scipy import ndimage

import gpurobin as gr

K = 0.01
noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 64)), 4, mode="wrap")
rock = gr.Image(noise > np.quantile(noise, 0.6), spacing=1.0)

model = gr.Model(
    domain=rock,
    species={"water": gr.Species(D=2.3)},
    boundaries={"surface": gr.Robin(K=K)} | dict.fromkeys(rock.box_walls, gr.Periodic()),
    initial=[gr.Release("water", count=100_000)],
)
result = gr.simulate(model, times=np.linspace(0, 60, 13), bins=[32, 32, 8], seed=1)
print(gr.summary(result))

pores = json.loads(result.attrs["geometry"])["surface"]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
gr.plot_density(result, ax=left)
gr.plot_survival(result, ax=right)
decay = np.exp(-K * pores["area"] / pores["volume"] * result.time)
right.plot(result.time, decay, "k--", label="exp(−K S t / V)")
right.legend(frameon=False)
figure.savefig("porous_relaxation.png", dpi=150)
