"""Runs some kinds of model on the real CuPy, cold, and prints what happened as JSON."""

import json
import sys
import warnings

from support import null_device

log = null_device.install()

from support.families import FAMILIES  # noqa: E402
from support.models import figure1  # noqa: E402

import gpurobin as gr  # noqa: E402

STEPS = ("gr_advance", "gr_events", "gr_react")
warnings.simplefilter("ignore", gr.ModelWarning)  # the grid is coarse


def run(name):
    model, options = FAMILIES[name] if name in FAMILIES else (figure1(20_000), {"times": 1})
    run = {"times": [0.01, 0.02], "backend": "cuda:1", "seed": 1, "bins": 2} | options
    if name == "reactions":  # its table starts empty, grows, and is saved and restored

        def stop(done):
            if done > 0:
                raise KeyboardInterrupt

        model, run = model.replace(initial=[]), run | {"checkpoint": "state", "times": [0.01, 0.2]}
        try:
            gr.simulate(model, **run, progress=stop)
        except gr.Interrupted:
            run["resume"] = True
    results = [gr.simulate(model, **run)]
    if "scheme" in options and name.startswith("compartments"):
        results.append(gr.simulate(model, **run | {"scheme": gr.Compartments(0.25, 0.01)}))
    return results


report = {}
for name in sys.argv[1:]:
    log.compiled.clear()
    log.launches.clear()
    free = [int(result.free[-1].sum()) for result in run(name)]
    first_step = min(index for index, kernel in enumerate(log.launches) if kernel in STEPS)
    report[name] = {
        "seconds": sum(seconds for _, seconds, _ in log.compiled),
        "late": [kernel for kernel, _, launches in log.compiled if launches > first_step],
        "launched": sorted(set(log.launches)),
        "free": free,
    }
print(json.dumps(report | {"contexts": sorted(log.contexts)}))
