"""How good each volume of an image is."""

from dataclasses import dataclass, field

import numpy as np

from fourdct.data.source import Source

STATISTICS = ("mean", "sd", "worst")


@dataclass(frozen=True)
class Measure:
    name: str
    unit: str = ""
    higher_is_better: bool = False


@dataclass(frozen=True)
class Artifact:
    """A sorting artifact between two neighbouring slices."""

    z: float
    """Midway between the slices, in mm."""
    slab_boundary: float


@dataclass(frozen=True)
class VolumeScore:
    name: str
    values: dict[Measure, float | None]
    """None where a measure cannot be taken."""
    artifacts: tuple[Artifact, ...]
    boundaries: np.ndarray = field(compare=False, repr=False)
    """The slab-boundary score between each slice and the next; NaN where it cannot be taken."""


@dataclass(frozen=True)
class Scores:
    volumes: tuple[VolumeScore, ...]
    source: Source

    @property
    def measures(self) -> tuple[Measure, ...]:
        return tuple(self.volumes[0].values)

    def summary(self, measure: Measure) -> dict[str, float | None]:
        """The mean, standard deviation and worst over the volumes that have a value."""
        values = [value for v in self.volumes if (value := v.values[measure]) is not None]
        if not values:
            return dict.fromkeys(STATISTICS)
        worst = min(values) if measure.higher_is_better else max(values)
        figures = (float(np.mean(values)), float(np.std(values)), worst)
        return dict(zip(STATISTICS, figures, strict=True))
