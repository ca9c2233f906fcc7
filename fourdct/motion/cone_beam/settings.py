"""Every tuned value of the fit to cone-beam views. docs/methods.md has the symbols."""

from dataclasses import dataclass, replace

import numpy as np

from fourdct.data.grid import Triple
from fourdct.motion.breath import BreathSettings
from fourdct.motion.optimise.lbfgs import LbfgsSettings
from fourdct.motion.optimise.priors import StudentT
from fourdct.motion.optimise.regulariser import WITHOUT_SEAMS, RegulariserSettings
from fourdct.motion.outliers import OutlierSettings


def _check_positive(settings: object, *names: str) -> None:
    for name in names:
        if np.min(getattr(settings, name)) <= 0:
            raise ValueError(f"{name} must be above zero")


@dataclass(frozen=True)
class Stage:
    """One resolution of the coarse-to-fine fit."""

    voxel_mm: tuple[float, float]
    """The width and the height of the reference's voxels, unless the pixels are larger."""
    tv_weight: float
    """The weight of the reference's total variation, in HU mm."""
    view_s: float
    view_degrees: float
    """Views are skipped, as long as the others are this close in time and in angle."""
    control_mm: float
    control_z_mm: float
    """The control points' spacing, within a slice and along z."""
    surrogates: int
    """The main one alone, the three of breathing, or those and the heartbeat."""
    steps: int
    warm_up_steps: int
    """The steps before the contrast is matched, and before the first stage moves its surrogate."""

    def __post_init__(self) -> None:
        if self.surrogates not in (1, 3, 4):
            raise ValueError("a cone-beam fit has one surrogate, three or four")


@dataclass(frozen=True)
class SupportSettings:
    """For finding where the patient and the couch lie, from a coarse FDK image."""

    voxel_mm: Triple = (6.0, 6.0, 4.0)
    pixels_a_voxel: float = 1.5
    pixel_blur: float = 0.45
    """The views are binned to so many pixels across a voxel, with this Gaussian width in pixels."""
    widest_patient_mm: float = 520.0
    widest_share: float = 0.4
    """A truncated patient may be this wide, but within this share of the source's distance."""
    above_air_hu: float = 150.0
    margin_mm: float = 8.0
    """The support reaches this far beyond anything that dense, which leaves room for breathing."""
    dense_quantile: float = 0.95
    tissue_share: float = 0.6
    """Soft tissue is the median of the central voxels above this share of that quantile."""

    def __post_init__(self) -> None:
        _check_positive(self, "voxel_mm", "pixels_a_voxel", "pixel_blur")


@dataclass(frozen=True)
class DataTermSettings:
    """The defaults are for finding motion. They play down what voxels cannot hold, since false
    motion would mend it."""

    pixel_blur: float = 0.45
    """The Gaussian width of a binned pixel, in its own widths."""
    stagger: float = 0.5
    """In voxels, between the reference and the grid that is projected. Half way between voxels, a
    small shift does not change how much interpolation blurs."""
    shared_warp: float = 0.4
    """In voxels, where the tissue moves most: the RMS spread of the states that share a warp."""
    by_column: int = 0
    """With 1, the columns of voxels in a tile do not share one magnification."""
    background_mm: float = 25.0
    """At the axis. Scatter and offsets vary more slowly than a Gaussian of this width."""
    ramp_floor: float = 1e-3
    """Cycles a mm. Without it, an edge that runs the whole width of the views would not count."""
    low_pass_pixels: float = 0.6
    """A Gaussian width, which removes the finest detail from the residual."""
    upright_weight: float = 0.4
    """The weight of an edge that runs the whole height of a view, as a couch does when seen
    edge-on, relative to other edges."""
    sound_columns: float = 0.6
    """In a view's own residual, no column counts for more than the one at this quantile."""
    streak_gain: float = 0.6
    """Times the angle between views and the voxels across: by how much sparse views overweight a
    streak. The reference's step size is the inverse."""
    tv_edge: float = 20.0
    """In HU a mm. Steeper slopes are true edges, at which the total-variation weight falls."""
    tv_iterations: int = 12
    """The iterations of the proximal operator in each step."""

    def __post_init__(self) -> None:
        _check_positive(self, "pixel_blur", "background_mm", "tv_edge")


@dataclass(frozen=True)
class ContrastSettings:
    """For undoing the loss of contrast that scatter causes."""

    degrees: float = 15.0
    width_mm: float = 30.0
    """The correction is smooth over this much rotation, which is too slow to follow a breath, and
    over this much of a view at the axis."""
    floor: float = 0.1
    """A share of the filtered views' mean power. Where there is less, the correction tends to 1."""


@dataclass(frozen=True)
class HessianSettings:
    """For the rough Hessian that L-BFGS starts from. It changes the path, but not the minimum."""

    cells_a_control_point: float = 1.5
    """Along each axis. The reference's structure tensor is summed in cells."""
    kept_curvature: float = 0.5
    """The share of the curvature that is left after the blur of projecting and filtering."""
    edge_damping: float = 0.01
    uniform_damping: float = 0.02
    """The fields' damping, relative to a cell's own curvature and to the control points' mean."""
    surrogate_damping: float = 0.5
    """Marquardt's damping of the surrogates."""
    trend_step: float = 0.4
    """The share of the trend's own Newton step that is added to the fields'."""
    probe_mm: float = 0.5
    steps_a_probe: int = 12
    """The surrogates' curvature comes from finite differences of this size, taken this often."""
    iterations: int = 24
    """The iterations of conjugate gradients in each step."""


@dataclass(frozen=True)
class SurrogateSettings:
    """Spreads are in standard deviations of the main surrogate."""

    rate_s: float = 0.1
    rate_views: float = 0.8
    """The main surrogate's rate is taken over the wider of these two Gaussian widths."""
    view_spread: float = 0.03
    """How closely one view fixes the main surrogate. It sets the weight of the whole prior."""
    acceleration: StudentT = StudentT(4.0)
    """The prior on the main surrogate's acceleration, per second squared."""
    value_prior: StudentT = StudentT(3.0)
    """The prior on its values about zero. It keeps what nothing else fixes from running away."""
    chest_weights: Triple = (0.005, 0.04, 3e-4)
    """The weights of the penalties on the second surrogate, its slow part and its acceleration,
    relative to a usual view's data."""
    slow_s: float = 2.0
    """The Gaussian width that gives that slow part."""
    trace_weight: float = 1e4
    """Holds the second surrogate to the trace, if there is one, and the last to the heartbeat."""


@dataclass(frozen=True)
class HeartbeatSettings:
    band_hz: tuple[float, float] = (0.75, 2.2)
    spread_hz: float = 0.2
    """The rate lies in that band, and strays by about so much from its usual value."""
    least_purity: float = 0.7
    """The share of the band's power that must lie so near. Noise has about 0.35."""
    rounds: int = 3
    first_radius_mm: float = 60.0
    smooth_mm: float = 20.0
    """The Gaussian widths of the first field, and of the blur of the later ones."""


@dataclass(frozen=True)
class IsocentreSettings:
    """For finding a cone-beam scan's isocentre in a planning CT."""

    voxel_mm: float = 4.0
    densest: float = 1.3
    """Times water. Bone reads differently at each energy, and metal would outweigh the anatomy."""
    least_overlap: float = 0.5
    """A share of the largest overlap that any shift gives. Small pieces match by chance."""
    least_correlation: float = 0.8
    """Below this, the two are not taken to show the same anatomy."""


@dataclass(frozen=True)
class PriorImageSettings:
    """For aligning a planning CT with the reference."""

    isocentre: IsocentreSettings = IsocentreSettings()
    demons: tuple[tuple[int, int], ...] = ((4, 40), (2, 40), (1, 15))
    """For each resolution: the factor by which voxels are merged, and the iterations."""
    smoothing_voxels: float = 1.5
    """The Gaussian width that regularises the demons' field."""
    shading_mm: float = 20.0
    """The Gaussian width of what scatter does to a cone beam's HU."""


@dataclass(frozen=True)
class ReferenceSettings:
    """For the reference that `mc_recon` iterates."""

    finest_mm: tuple[float, float] = (1.7, 1.5)
    coarsest_mm: tuple[float, float] = (6.0, 4.0)
    """Limits on the width and the height of its voxels."""
    tv_weight: float = 10.0
    """In HU mm. It is lower than the fit's, to keep faint texture."""
    start_ratio: float = 2.0
    start_steps: int = 3
    """The start is motion-compensated FDK on voxels that much larger, after so many steps."""
    steps: int = 3
    detail_below: float = 0.8
    """Voxels under this share of the reference's get their finest detail from FDK."""

    def __post_init__(self) -> None:
        _check_positive(self, "finest_mm", "coarsest_mm", "tv_weight", "start_ratio")


@dataclass(frozen=True)
class ConeBeamSettings:
    stages: tuple[Stage, ...] = (
        Stage(
            voxel_mm=(6, 4),
            tv_weight=36,
            view_s=0.3,
            view_degrees=1.8,
            control_mm=24,
            control_z_mm=36,
            surrogates=1,
            steps=12,
            warm_up_steps=6,
        ),
        Stage(
            voxel_mm=(4, 3),
            tv_weight=28,
            view_s=0.2,
            view_degrees=1.3,
            control_mm=16,
            control_z_mm=24,
            surrogates=3,
            steps=12,
            warm_up_steps=2,
        ),
        Stage(
            voxel_mm=(3, 2),
            tv_weight=20,
            view_s=0.2,
            view_degrees=1.1,
            control_mm=12,
            control_z_mm=24,
            surrogates=4,
            steps=12,
            warm_up_steps=2,
        ),
        Stage(
            voxel_mm=(3, 2),
            tv_weight=20,
            view_s=0,
            view_degrees=0,
            control_mm=10,
            control_z_mm=24,
            surrogates=4,
            steps=6,
            warm_up_steps=0,
        ),
    )
    least_stages: int = 2
    """Later ones only polish on finer pixels or more views, and are skipped if there are none."""
    kept_pixel_mm: float = 1.0
    """At the axis. The views are held in memory on pixels no smaller than this."""
    least_control_spacing: float = 3.3
    """In voxels, within a slice. A finer control grid would fit the noise."""

    regularisation: float = 1200.0
    """The weight of the regulariser, in HU squared."""
    field_weights: tuple[Triple, ...] = (
        (600, 400, 0.003),
        (200, 200, 250),
        (1500, 1500, 3),
        (3, 3, 3),
    )
    """(surrogate, axis). Only the few views that graze an edge see it move across the axis."""

    trend_degrees: tuple[int, int] = (0, 4)
    """In z, of the swelling along x and along y that the regulariser leaves alone."""

    longest_field_step_mm: float = 3.0
    longest_surrogate_step: float = 1.0
    """The most that one step changes a control point, and a surrogate."""
    scoring_steps: int = 5
    """For the fresh references by which a motion is compared with a still patient."""
    least_explained: float = 0.1
    """Fitting noise explains a few percent. Less than this is a patient who does not move."""

    clear_background_mm: float = 120.0
    most_broad_excess: float = 1.2
    """After the first stage, the first replaces the data term's `background_mm`, if it multiplies
    the residual's variance by at most the second."""

    support: SupportSettings = SupportSettings()
    data_term: DataTermSettings = DataTermSettings()
    contrast: ContrastSettings = ContrastSettings()
    regulariser: RegulariserSettings = WITHOUT_SEAMS
    surrogates: SurrogateSettings = SurrogateSettings()
    heartbeat: HeartbeatSettings = HeartbeatSettings()
    prior_image: PriorImageSettings = PriorImageSettings()
    hessian: HessianSettings = HessianSettings()
    lbfgs: LbfgsSettings = LbfgsSettings()
    outliers: OutlierSettings = OutlierSettings()
    breath: BreathSettings = BreathSettings()

    reference: ReferenceSettings = ReferenceSettings()
    reference_data_term: DataTermSettings = DataTermSettings(
        pixel_blur=0.2, stagger=0.0, background_mm=80.0, low_pass_pixels=0.0, upright_weight=1.0
    )
    """For `mc_recon`, whose image is to be looked at, and so keeps all its detail."""


AS_FIRST_RELEASED = ConeBeamSettings(
    reference=ReferenceSettings((2.0, 1.5), tv_weight=7.0, start_ratio=1.0, start_steps=0, steps=4),
    reference_data_term=replace(
        ConeBeamSettings.reference_data_term,
        pixel_blur=0.28,
        shared_warp=0.0,
        by_column=1,
        background_mm=25.0,
        tv_iterations=20,
    ),
)
