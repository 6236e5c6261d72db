"""Draw the README's picture from synthetic data: python docs/overview.py."""

from pathlib import Path

import matplotlib.pyplot as plt

import cpit_xr
from cpit_xr import plot

pairs = cpit_xr.synthetic_pairs(n_time=1095, n_lat=18, n_lon=28).load()
training, test = pairs.sel(time=slice("2019")), pairs.sel(time="2020")
model = training.cpit.fit(preset="continuous")
preds = {"raw": test.cpit.predict(), "calibrated": test.cpit.predict(model)}

plt.rcParams["font.size"] = 9
figure, (case, pit, skill) = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
first = {
    name: pred.sel(lat=48, lon=0, method="nearest").isel(time=0) for name, pred in preds.items()
}
plot.cdf(first, test.observed, ax=case)
scores = {name: pred.verify(test.observed, dim=...) for name, pred in preds.items()}
plot.pit_histogram(scores, n_independent=test.sizes["time"], ax=pit)
plot.skill_map(preds["calibrated"].verify(test.observed, reference=preds["raw"]), ax=skill)

case.set(title="One forecast", xlabel="temperature [°C]")
pit.set(title="A year of them: flat is calibrated")
skill.set(title="Gain over the raw ensemble")
figure.suptitle("Synthetic data", x=0.005, ha="left", color="0.4", fontsize="medium")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130, metadata={"Software": None})
