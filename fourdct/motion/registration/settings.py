"""Every tuned value of a registration. docs/methods.md has the symbols."""

from dataclasses import dataclass, replace
from functools import partial

from fourdct.data.grid import Triple
from fourdct.motion.optimise.priors import StudentT
from fourdct.motion.optimise.regulariser import WITHOUT_SEAMS
from fourdct.motion.slices.settings import BreathPriorSettings, SliceSettings, Stage


@dataclass(frozen=True)
class RegionSettings:
    """For the part of the slices that is registered, and where the motion then counts as known."""

    surroundings_mm: Triple = (20.0, 20.0, 25.0)
    """Round a region of the reference: where breathing may take it, and enough lung to match."""
    overhang_mm: float = 15.0
    """Slices may lie this far beyond the reference, as they do after a set-up shift."""
    series_mm: float = 40.0
    """A scan of at most this length is thin. Unless it shows slabs, it is one couch position."""
    beside_mm: float = 15.0
    """The motion in a thin scan is taken to hold this far beside it, to follow a tumour."""
    usual_thickness_mm: float = 3.0
    """Assumed for slices that are far apart and do not state their own."""


@dataclass(frozen=True)
class SearchSettings:
    """For the exhaustive searches for the set-up shift and for each lung's first disk."""

    pixel_mm: float = 2.0
    """The refined method's disks, and the check for failure, also use pixels of this size."""
    set_up_mm: Triple = (30.0, 30.0, 30.0)
    breath_mm: Triple = (14.0, 22.0, 50.0)
    """How far each search reaches, either way along x, y and z."""
    margin_mm: tuple[float, float] = (32.0, 40.0)
    """So much of the reference is kept beside the slices, for a set-up shift and a deep breath."""
    beyond_disks_mm: float = 12.0
    """At one couch position, the refined method keeps so much of it beyond what the disks found."""
    window_hu: tuple[int, int] = (-150, 400)
    """The set-up search sees only this range: skin and bones, which breathing hardly moves."""
    most_points: int = 2500
    most_slices: int = 12
    """The set-up search samples the body. More would only take longer."""
    shift_penalty: float = 0.1
    """A set-up shift at the end of the range must fit better than none by this share."""
    thin_shift_penalty: float = 3.0
    """Likewise along z, divided among the slices, as a few may fit the next rib just as well."""


@dataclass(frozen=True)
class LungSettings:
    smallest_mm2: float = 500.0
    """The least area of a lung in a slice. The trachea is smaller."""
    air_hu: int = -950
    """A pocket at the slice's edge is outside the patient if it is darker, and else is cut lung."""


@dataclass(frozen=True)
class DiskSettings:
    radius_mm: float = 15.0
    """The paper's 20 pixels of 0.74 mm."""
    least_radius_pixels: float = 5.5
    """On coarse pixels a disk must be larger, to determine its 30 terms."""
    spacing: float = 0.75
    """Between the disks' centres, in radii."""
    node_mm: float = 3.0
    """The disks' displacements are blended at nodes this far apart."""
    least_fill: float = 0.25
    """The share of a disk that must be lung."""
    seed_radius: float = 1.2
    """In radii: the patch of lung that is searched for, to start a first disk."""
    most_seeds: int = 4
    enough_kept: float = 0.6
    """First disks are tried until one leads to this share of a lung's disks."""
    least_kept: float = 0.3
    """A lung with no greater share is unmatched, as a few disks may agree by chance."""
    start_every_mm: float = 12.0
    """Slices this far apart are enough for the refined method to start from."""


@dataclass(frozen=True)
class AssemblySettings:
    """For joining the slices' displacements into one deformation."""

    control_mm: float = 8.0
    control_z_mm: float = 12.0
    least_control_nodes: float = 2.4
    """Control points are at least so many nodes apart. A finer grid would fit the noise."""
    curvature_weight: float = 0.02
    """The weight of second differences between control points within a slice, relative to one
    node's residual."""
    one_position_smooth_mm: float = 5.0
    smooth_mm: float = 15.0
    """The fields are smoothed over these lengths along z: at one couch position, and across
    several, whose breaths differ."""
    slope_factor: float = 0.03
    """The weight of first differences along z among the slices, relative to those beyond them,
    where the fields must level off."""
    outlier_factor: float = 4.0
    outlier_mm: float = 1.0
    """A slice counts half if its squared residual is that many medians, plus this squared."""
    state_damping_mm: float = 0.3
    """A surrogate whose field moves the lung by less keeps its value from the synchronisation."""
    lung_coverage: float = 0.3
    """A control point is in the lung if it has this share of its slice's greatest coverage."""
    fade_mm: tuple[float, float] = (8.0, 16.0)
    """Between these distances from the lungs, motion along z gives way to the set-up shift."""
    components: int = 8
    refined_components: int = 5
    """At one couch position, so many principal components become each method's surrogates."""
    most_harmonics: int = 3
    """The most harmonics in the average breath of several positions, in the published method."""


@dataclass(frozen=True)
class SynchronisationSettings:
    """For putting couch positions in step."""

    least_still_frames: int = 4
    still_power: float = 1.5
    """The patient is still if each position has so many frames, and their strongest principal
    component has at most this many times the median power."""
    least_registered: float = 0.6
    least_motion_mm: float = 0.5
    least_agreement: float = 0.7
    """The disks tell a position's breathing if this share of its frames was registered, its lungs
    move by this standard deviation, and that correlates so well with its slices' first principal
    component. One frame that was matched wrongly spoils the last."""
    exhale_quantile: float = 0.15
    """The quantile of a position's amplitudes that is its exhale. The lowest would follow noise."""
    neighbours_mm: float = 50.0
    """A breath's depth is judged against those at the positions within this distance."""
    shortest_breath_frames: float = 3.5
    longest_breath: float = 1.3
    """The latter is in lengths of a position's series, which should cover a breath."""
    second_harmonic_frames: int = 8
    """A position with so many frames gets a second harmonic in its cycle."""
    harmonic_penalty: float = 0.01
    """Per frame. Without it, half the true frequency would fit as well by its second harmonic."""


@dataclass(frozen=True)
class FailureSettings:
    """For judging the result. A slice's detail is what a local mean leaves of it."""

    failed: float = 0.3
    other_patient: float = 0.7
    """Unexplained shares of the detail's variance: of a failed slice, and of the median slice of
    another patient."""
    least_matched: float = 0.2
    """The disks must match more than this share of the slices with lung."""
    most_failed_share: float = 0.25
    """A warning is given if the failed slices exceed this share of those with lung."""
    detail_mm: float = 14.0
    """The width of the local mean."""
    faint_hu: float = 15.0
    """A residual counts for little in a slice whose detail is fainter."""
    smallest_lung_mm2: float = 1000.0
    """A smaller one is mostly rim, and is judged with the body."""
    soft_tissue_hu: int = -200
    least_tissue_pixels: int = 200
    """Noise is estimated from the pixels above that value, if there are so many."""


# Only smoothness along z says how deep each position's breath was, and faintly. So the stages take
# many steps, and discount the places where no spline fits, which would bend it.
_breathing_stage = partial(Stage, regularisation=0.1, discount=1.5, layer_mm=12, momentum=0.5)
_polish_stage = partial(Stage, moves_surrogates=False, layer_mm=12, momentum=0.5)
_field_stage = partial(Stage, surrogates=0, iterations=8)
_OWN_PIXELS = 0.8
"""In mm. Only pixels of up to 0.6 mm are halved for this."""


@dataclass(frozen=True)
class RegistrationSettings:
    model: SliceSettings = SliceSettings(
        stages=(
            # In mm: pixels, cells, and control points in a slice and along z. Then surrogates.
            _breathing_stage(4, 16, 24, 24, 2, steps=3, iterations=25, discount=1, momentum=0),
            _breathing_stage(4, 16, 16, 24, 4, steps=8, iterations=45),
            _breathing_stage(2, 8, 8, 24, 4, steps=4, iterations=25),
        ),
        regularisation=15.0,
        regulariser=WITHOUT_SEAMS,
        # A fixed reference says more about each breath. But it cannot absorb what no spline fits,
        # and with heavy tails the leftover surrogate would swell to do so.
        prior=BreathPriorSettings(
            slabs=(
                replace(BreathPriorSettings.slabs[0], inhale=StudentT(0.3)),
                BreathPriorSettings.slabs[1],
            ),
            drift=None,
            regularity=0.55,
            leftover=StudentT(0.5, None),
        ),
    )
    """The slice model that the refined method fits."""
    field_stages: tuple[Stage, ...] = (
        _field_stage(4, 8, 8, 24, steps=2),
        _field_stage(2, 4, 8, 24, steps=1),
        _field_stage(_OWN_PIXELS, 4, 8, 24, steps=3),
    )
    """In place of its stages at a single couch position, where the disks give the surrogates."""
    polish_stages: tuple[Stage, ...] = (
        _polish_stage(_OWN_PIXELS, 4, 4, 24, 4, steps=4, iterations=10, regularisation=0.7),
    )
    """After the model's stages, for the fields alone."""
    thin_mm: float = 80.0
    """A shorter scan gets control points further apart along z, and a weaker regulariser."""
    thin_power: float = 1.5
    """The regularisation weight falls by this power of the scan's share of that length."""
    gap_power: float = 0.5
    """The weights of the regulariser and the prior grow by this power of the distance between
    slices over their thickness."""
    offset_weight: float = 1.0
    """The field weight of what no state of breathing explains of the reference. A set-up shift
    costs nothing."""
    free_offset_weight: float = 0.01
    """In its place where the surrogates are not fitted, and so cannot take any of it."""
    prior_factor: float = 0.3
    """A factor on the weight of the model's prior."""
    least_breath_frames: int = 6
    """Fewer moments show no breath."""

    region: RegionSettings = RegionSettings()
    search: SearchSettings = SearchSettings()
    lungs: LungSettings = LungSettings()
    disks: DiskSettings = DiskSettings()
    assembly: AssemblySettings = AssemblySettings()
    synchronisation: SynchronisationSettings = SynchronisationSettings()
    failure: FailureSettings = FailureSettings()
