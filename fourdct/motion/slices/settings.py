"""The tuned values of the fit to slices. docs/methods.md has the symbols."""

from dataclasses import dataclass

from fourdct.data import Motion
from fourdct.data.grid import Triple
from fourdct.motion.breath import BreathSettings
from fourdct.motion.optimise.priors import StudentT
from fourdct.motion.optimise.regulariser import RegulariserSettings
from fourdct.motion.outliers import OutlierSettings


@dataclass(frozen=True)
class Stage:
    """One resolution of the coarse-to-fine fit."""

    pixel_mm: float
    cell_mm: float
    """Within a cell, a small change of the motion counts as uniform."""
    control_mm: float
    control_z_mm: float
    """The control points' spacing, within a slice and along z."""
    surrogates: int
    steps: int
    iterations: int
    """Of conjugate gradients, in each Gauss-Newton step."""
    regularisation: float = 1.0
    """A factor on the regularisation weight."""
    moves_surrogates: bool = True
    fine: bool = True
    """Whether the reference has planes between the slices. Where few things are seen, those would
    explain a small motion that is not there."""
    settled: bool = False
    """Whether the earlier stages have shown how regular the breathing is."""
    layer_mm: float = 6.5
    """The most that a cell is thick."""
    smooth_mm: float = 0.0
    """The reference is smoothed along z over this length, so that it cannot take a sorting
    artifact for anatomy."""
    momentum: float = 0.0
    """The share of each step that the next repeats. The reference resists a step more than it
    would resist the change, so that slow changes would otherwise take many steps."""
    discount: float = 0.0
    """The power by which a cell's weight falls if it fits badly in all its frames."""


@dataclass(frozen=True)
class SlabSettings:
    """For finding the slabs of a scan whose tags do not tell."""

    thickest_mm: float = 165.0
    """Just over the widest detector in use."""
    least_jump: float = 0.3
    """In log units: how far the change between slices must stand out at most slab edges."""
    least_evidence: float = 4.0
    """In standard errors: how far all the edges must stand out together."""
    few_edges: int = 3
    """So few must each be among the greatest tenth of the jumps. A phantom's ends are no edges."""


@dataclass(frozen=True)
class RunSettings:
    """For finding the seams between breaths in a sorted helical scan."""

    travel_mm: tuple[float, float] = (6.0, 60.0)
    """The least and the most that a table moves during a breath."""
    noise_window_mm: float = 45.0
    """A slice's noise is compared with that of all the slices within this length."""
    step_pixel_mm: float = 4.0
    """Steps in the images are sought on pixels of this size."""
    irregularity: float = 0.4
    """The spread of the phases that pass between two slices, as a share of their usual number."""
    least_evidence: float = 4.0
    """In standard errors: by how much the seams must beat those of a table moving the other way."""
    noise_error: float = 0.04
    """A relative noise that misses the beam's by more than this counts only linearly."""
    breath_cost: float = 8.0
    """In squared `noise_error`s: what adding or dropping a breath must gain."""
    smooth_mm: tuple[float, ...] = (4.0, 2.0)
    """For the first stages. Runs have no fixed seams at which the skin could tie them together."""
    least_share: float = 0.03
    """A run that has less of a slice is left out of it."""


@dataclass(frozen=True)
class RodSettings:
    """For locating a phantom's rod by the pixels inside it."""

    tolerance: float = 0.15
    """Those move within this share of the rod's travel."""
    least_pixels: int = 20
    most_pixels: int = 2000
    most_across: float = 0.2
    """In pixels. A phantom that moves more within the slice is left to the general fit."""
    knot_slices: float = 0.5
    """The spacing of the spline along the rod."""
    first_smooth_mm: float = 6.0
    stiffness: tuple[float, float] = (1e-2, 1e5)
    """The bounds on the weight of that spline's bends, relative to one slice's."""
    least_power: float = 1.5
    """A slope counts as far as its power exceeds this multiple of its uncertainty's."""
    steps: int = 4
    reweightings: int = 2
    longest_step_mm: float = 3.0
    damping: float = 1e-3
    least_variance: float = 1.0
    """HU squared."""
    prior_weight: float = 2e-3
    """Times `prior.weight_mm3`, it is how many pixels weigh as much as a term of the prior."""


@dataclass(frozen=True)
class RigidSettings:
    """For a sorted scan in which things only slide along z, as only a phantom's do."""

    z_slope_weight: float = 4e3
    """In place of the regulariser's. A rod does not stretch, and shows its motion in few slices."""
    testing_z_slope_weight: float = 400.0
    most_excess: float = 1.2
    most_lost: float = 0.11
    """This applies if a usual motion that is so stiff along z leaves at most that multiple of the
    free one's variance, and loses at most that share of what the free one explains. Phantoms gave
    1.1 and 0.08; a real thorax 1.3 to 1.5, and 0.14 to 0.36."""
    plain_excess: float = 1.7
    """With this multiple after the first of the `usual_stages`, it is plainly a patient."""
    in_plane_weight: float = 1e4
    """The field weight along x and y, which leaves only a shift of the whole."""
    free_strain: float = 0.1
    """The regulariser's. Otherwise the sharp slide at the bore would shrink the motion."""
    drift: StudentT = StudentT(0.05, None)
    helical_drift: float = 0.02
    """In place of the prior's. A motor does not settle."""
    least_change: float = 3.0
    margin_mm: float = 28.0
    """Motion is fitted only so near to pixels that change by that multiple of the usual."""
    least_control_spacing: tuple[float, float] = (2.0, 3.0)
    air_hu: int = -850
    """So that a rod of wood or foam counts also where it sticks out."""
    stages: tuple[Stage, ...] = (
        Stage(4, 8, 16, 96, 1, steps=4, iterations=15, fine=False, discount=1),
        Stage(2, 4, 8, 96, 1, steps=5, iterations=15, fine=False, discount=1),
        Stage(2, 4, 5, 96, 1, steps=5, iterations=15, discount=1, settled=True),
    )
    """No spline fits the slide at the bore, so its cells are discounted."""
    rod: RodSettings = RodSettings()


@dataclass(frozen=True)
class InitialSettings:
    """For the first guess at the surrogates."""

    helical_window_mm: float = 8.0
    """A Gaussian width along z. One slice alone shows too little of its breath."""
    shared_moments_weight: float = 10.0
    """Slices that were taken at the same moments outweigh any hint of which way is inhale."""
    lung_share: float = 0.2
    """A slab with this much air inside the skin is plainly in the lungs."""


@dataclass(frozen=True)
class DataTermSettings:
    air_hu: int = -700
    margin_mm: float = 6.0
    """Pixels count if they are ever this near to anything denser than `air_hu`."""
    huber_threshold: float = 2.0
    """In standard deviations of the residual. Larger residuals count linearly."""
    first_huber_hu: float = 200.0
    """Before any residual is known."""
    least_variance: float = 0.25
    """HU squared. Noise-free input would otherwise switch every penalty off."""
    seam_weight: float = 1.5
    seam_slice_mm: float = 3.0
    """The weight of a step across a seam between slabs, relative to a residual in one frame. It
    holds for slices up to so far apart."""
    absorbed: float = 0.9995
    """The share of a shift of all frames that the reference takes up; at 1 a step is singular."""
    rigid_reference_mm: float = 7.0
    """A reference that is smoothed over this length is taken to absorb nothing."""


@dataclass(frozen=True)
class ReferenceSettings:
    """For the motion-compensated reconstruction of the reference."""

    steps: tuple[float, ...] = (1.0, 1.15, 2.6)
    """Step sizes. The summed weights majorise the normal matrix, so its scaled spectrum lies in
    (0, 1]. The first gives the weighted mean; the others are Chebyshev's for the top 3/4 of it."""
    warm_step: float = 1.15
    """In place of those, from the reference of the fit's last step."""
    finest_plane_mm: float = 1.0
    """Slices at least twice as far apart as this get a plane between them."""
    curvature_weight: float = 0.015
    """On second differences along z, relative to a usual voxel's data. It fills in gaps."""
    trend_steps: tuple[float, ...] = (1.1,)
    """One step, which allows for the damping, does as well as more."""
    trend_damping: float = 0.1
    """Holds the trend to zero, relative to a usual voxel's data."""
    trend_limit: float = 2.0
    """In standard deviations of the main surrogate. Few slices lie beyond."""
    air_margin_mm: float = 6.0
    """In the result, air that is never so near to matter is only averaged. With 0, none is."""

    def __post_init__(self) -> None:
        if len(self.steps) < 2:
            raise ValueError("a reference takes two steps or more")


AS_FIRST_RELEASED = ReferenceSettings(trend_steps=(1.0, 1.15), air_margin_mm=0.0)


@dataclass(frozen=True)
class UnexplainedSettings:
    """For compact things in a sorted scan that the motion does not explain."""

    smallest_mm: float = 6.0
    """Residuals are averaged over this width, which a misplaced edge or vessel does not fill."""
    least_hu: float = 250.0
    faintest_hu: float = 100.0
    """That average must reach the first somewhere. The thing ends where it is below the second."""
    largest_mm: float = 50.0
    """Anything wider is taken for a sorting artifact."""
    detail_pixels: int = 5
    least_power: float = 2.0
    """A residual's power, over that width, is detail as far as it exceeds this multiple of the
    noise's."""
    detail_voxels: float = 0.4
    """Detail fades, as a Gaussian of this width, with the shift between its slice's state and the
    wanted one."""
    shared_voxels: float = 0.6
    unshared: float = 0.15
    """Slices share their detail over shifts of about the first. The second is the variance of what
    is each one's own, relative to that of what they share."""

    def __post_init__(self) -> None:
        least = min(self.detail_voxels, self.shared_voxels, self.unshared)
        if not 1 <= self.detail_pixels < 100 or least <= 0:
            raise ValueError("detail needs widths above zero")


@dataclass(frozen=True)
class NoduleSettings:
    """For small things in the lung that do not move with it."""

    stage: Stage = Stage(2, 16, 0, 0, surrogates=0, steps=6, iterations=0, layer_mm=24, fine=False)
    most_places: int = 6
    least_hu: float = 50.0
    least_lung: float = 0.5
    """A place is tried if its RMS excess of tissue, and the share of lung round it, reach these."""
    radius_mm: float = 7.5
    reach_mm: float = 16.0
    """The radius and half the length of the tube that is registered."""
    ridge: float = 0.01
    """Holds a nodule to its first guess, relative to the data for its best-seen shift."""
    most_left: float = 0.65
    least_gain_hu: float = 62.0
    least_mm: float = 1.5
    """Its own motion must leave at most that share of the variance that the lung's leaves, remove
    the square of so many HU, and differ by this RMS. Vessels in a real scan gained up to 56 HU."""
    slack: float = 0.003
    """How far the fields may miss that motion, for the sake of a smaller change."""


@dataclass(frozen=True)
class DensitySettings:
    weight: float = 0.3
    """The weight of the penalty on density, relative to a usual control point's data."""
    smooth_mm: float = 20.0
    shrinkage: float = 0.01
    """The penalty is on its difference over `smooth_mm` along z, and this share on its size."""


@dataclass(frozen=True)
class BreathVariation:
    """How far a couch position's breath may stray from the usual one, in one surrogate."""

    exhale: StudentT
    inhale: StudentT
    any_phase: StudentT


@dataclass(frozen=True)
class BreathPriorSettings:
    """Spreads are in standard deviations of a usual breath. Pairs are for MAIN and SECOND."""

    weight_mm3: float = 1e4
    """Residuals are far from independent: this much of a frame weighs as a term of the prior."""
    slabs: tuple[BreathVariation, BreathVariation] = (
        BreathVariation(StudentT(0.1), StudentT(0.5), StudentT(0.6)),
        BreathVariation(StudentT(0.7), StudentT(1.5), StudentT(2.0)),
    )
    """People come back to nearly one exhale, but inhale to varying depths."""
    helical: tuple[BreathVariation, BreathVariation] = (
        BreathVariation(StudentT(0.07, None), StudentT(0.3), StudentT(0.6)),
        BreathVariation(StudentT(0.1, None), StudentT(1.5, None), StudentT(0.6, None)),
    )
    """No seams tie single slices together. With heavy tails they would drift apart, and the second
    surrogate would grow to stand in for detail that the main field lacks."""
    helical_drift: float = 0.05
    """The spread between one phase's slices that are 1 mm apart."""
    drift: StudentT | None = StudentT(0.35, None)
    """Of a sorted scan's exhale level, from end to end. With None, none is taken off."""
    regularity: float = 1.0
    """A factor on the terms for exhale, inhale and hysteresis."""
    parted: float = 1.2
    """If the exhale jumps by this between two slabs, the first stage is run again, and held.
    Sound fits gave up to 1.0, and parted slabs 2.5."""
    steady_change: float = 0.11
    most_steadiness: float = 20.0
    least_breaths: int = 5
    """If the median change from one breath to the next is less than the first, the terms grow by
    the fourth power of that ratio, up to the second. So many breaths must show it."""
    odd_change: float = 0.2
    """A breath that differs by this RMS from both its neighbours gets half of that growth."""
    alike_change: float = 0.08
    alike_departure: float = 0.25
    """The breaths are taken to be one and the same if that median change is below the first, and
    each one's RMS departure from the usual breath below the second."""
    short_breath: float = 0.8
    short_falloff: float = 3.0
    """Below that share of the usual length, a breath's terms fall by this power of its length."""
    value_prior: StudentT = StudentT(3.0)
    """The prior on any value about zero. It only holds what nothing else fixes."""
    leftover: StudentT = StudentT(0.7)
    leftover_overlap: StudentT = StudentT(0.1)
    """The priors on the leftover surrogate, and on its part along the others."""
    least_trace_spread: float = 0.1
    """In standard deviations of the trace. No trace follows the inside of the body better."""
    trusted_trace: StudentT = StudentT(0.15)
    """How far the first two surrogates stray from a trace that the slices bear out."""
    usual_frames: int = 14
    usual_slab_mm: float = 24.0
    """A couch position with these has a weight of one; a thinner slab counts for less."""


@dataclass(frozen=True)
class SliceSettings:
    stages: tuple[Stage, ...] = (
        # In mm: pixels, cells, and control points within a slice and along z.
        Stage(8, 16, 32, 48, surrogates=2, steps=9, iterations=12, fine=False),
        Stage(4, 8, 16, 24, surrogates=3, steps=3, iterations=12, momentum=0.5),
        Stage(4, 8, 12, 24, surrogates=4, steps=4, iterations=15, settled=True, momentum=0.5),
        Stage(2, 8, 8, 24, surrogates=4, steps=4, iterations=12, settled=True, momentum=0.5),
    )
    usual_stages: tuple[tuple[float, Stage], ...] = (
        (12, Stage(8, 16, 32, 48, 1, steps=5, iterations=20, moves_surrogates=False, fine=False)),
        (6, Stage(8, 16, 16, 48, 1, steps=4, iterations=20, fine=False)),
    )
    """For a sorted scan, before those: every breath alike, on slices so many mm thick."""
    judging: Stage = Stage(8, 16, 32, 48, surrogates=0, steps=0, iterations=0, fine=False)
    """What the motion explains is judged on pixels so coarse that noise has averaged out."""
    least_stages: int = 3
    """Later ones only polish on finer pixels, and are skipped if the scan has none."""
    survey_pixel_mm: float = 4.0
    """Slabs and the first surrogates are found on pixels of this size."""
    least_control_spacing: tuple[float, float] = (2.4, 3.0)
    """In pixels and in slices. A finer control grid would fit the noise."""
    least_frames: tuple[int, ...] = (2, 4, 6, 8)
    """At a couch position, for each further surrogate to be fitted."""
    phantom: bool = False
    """Set by the fit. A phantom's representative breath is that of the slices which change most,
    and none of its slices is taken for a pause, as a plain stretch of rod would be."""
    groupwise_bins: int = 10

    regularisation: float = 10.0
    """The weight of the regulariser, per mm³ and frame, in units of the residual's variance."""
    field_weights: tuple[Triple, ...] = (
        (0.003, 0.003, 0.003),
        (0.05, 0.05, 20),
        (2, 2, 0.3),
        (3, 3, 3),
    )
    """(surrogate, axis). The lesser fields are smoother, to keep the main motion out of them."""
    fixed_field_weight: float = 0.05
    """In place of those, where the surrogates are given and so have no roles."""

    first_damping: float = 0.05
    least_damping: float = 3e-5
    damping_decay: float = 0.6
    """Marquardt's damping of the surrogates, which falls by the last factor at each step."""
    early_hold: float = 800.0
    """Times that damping, it is added to the exhales' weight in a fit that is held."""
    driven_steps: int = 5
    most_driven_excess: float = 1.5
    """A trace is trusted if, in so many steps, a model that it drives leaves at most that multiple
    of the first stage's variance."""
    reject_ratio: float = 2.0
    """A step that multiplies the residual's variance by this is taken back."""
    least_explained: float = 0.1
    """Fitting noise explains a few percent. Less than this is a patient who does not move."""

    slabs: SlabSettings = SlabSettings()
    rigid: RigidSettings = RigidSettings()
    runs: RunSettings = RunSettings()
    initial: InitialSettings = InitialSettings()
    data_term: DataTermSettings = DataTermSettings()
    regulariser: RegulariserSettings = RegulariserSettings(
        free_strain=0.3, z_slope_by_axis=(300.0, 300.0, 1.0)
    )
    """The chest wall's motion changes slowly along z, which tells it from the diaphragm's."""
    prior: BreathPriorSettings = BreathPriorSettings()
    density: DensitySettings = DensitySettings()
    reference: ReferenceSettings = ReferenceSettings()
    nodules: NoduleSettings = NoduleSettings()
    unexplained: UnexplainedSettings = UnexplainedSettings()
    outliers: OutlierSettings = OutlierSettings()
    breath: BreathSettings = BreathSettings()


def is_phantom(motion: Motion) -> bool:
    # Some files have the setting under the second name.
    return any(motion.settings.get(name) for name in ("phantom", "sized_by_change"))
