"""Draws the README's picture: python docs/picture.py"""

from pathlib import Path

import numpy as np

import bayes_orthant as bo

rng, days = np.random.default_rng(0), 400
showers = rng.random(days) < 0.7
rain = np.where(showers, rng.exponential(3, days), rng.gamma(25, 0.5, days))
rain *= rng.random(days) < 0.8
bo.plot(bo.fit({"rain, mm": rain})).savefig(Path(__file__).with_suffix(".png"), dpi=100)
