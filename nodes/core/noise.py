"""The `noise` parameter of linear fits."""

from typing import Literal

from ...methods.noise.base import NoiseModel
from ...methods.noise.white import White

Noise = Literal["auto", "white"]


def noise_model(noise: Noise) -> NoiseModel:
    return White()


def describe_noise(noise: Noise) -> str:
    return "Noise was taken to be white."
