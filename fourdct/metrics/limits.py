"""Thresholds that scores must stay under."""

from dataclasses import dataclass

from fourdct.data.scores import Measure, Scores
from fourdct.errors import OptionError
from fourdct.metrics.score import TRAVEL_ERROR, TUMOUR_UNSURE, VOLUME_ERROR


@dataclass(frozen=True)
class Limit:
    measure: Measure
    statistic: str
    value: float

    @classmethod
    def named(cls, name: str, value: float, available: tuple[Measure, ...]) -> "Limit":
        """From "rmse" for the worst volume, "rmse.mean", or "" for the first measure."""
        key, _, statistic = name.strip().lower().replace("-", "_").partition(".")
        choices = {m.name: m for m in available if not m.higher_is_better}
        measure = choices.get(key) if key else available[0]
        if measure is None or statistic not in ("", "worst", "mean"):
            raise OptionError(
                f"--fail-above cannot limit '{name}'; with these options it takes "
                f"{', '.join(choices)}, each alone or followed by .mean"
            )
        return cls(measure, statistic or "worst", value)

    def breach(self, scores: Scores) -> str | None:
        """Why the scores fail, if they do. A measure that could not be taken does not pass."""
        name = self.measure.name
        values = [volume.values[self.measure] for volume in scores.volumes]
        figure = scores.summary(self.measure)[self.statistic]
        if figure is None or None in values:
            return f"{name} could not be measured in every volume, so it cannot meet its limit"
        if figure <= self.value:
            if (
                self.measure in (TRAVEL_ERROR, VOLUME_ERROR)
                and scores.summary(TUMOUR_UNSURE)["worst"]
            ):
                return f"{name} cannot meet its limit while the ball is in doubt"
            return None
        subject = f"the mean {name}"
        if len(values) > 1 and len(set(values)) == 1:
            subject = name
        elif self.statistic == "worst":
            subject = f"{name} of {scores.volumes[values.index(figure)].name}"
        return f"{subject} is {figure:.4g}, above the limit of {self.value:g}"
