"""The function that beam.rare declares. Each argument has a row for each path."""

import numpy as np

LENGTH = 1.5  # metres


def sag(load: np.ndarray, modulus: np.ndarray, section: np.ndarray) -> np.ndarray:
    width, height = section.T
    return 4 * load * LENGTH**3 / (modulus * width * height**3)
