"""Every tuned value of the fit to an ungated scan. docs/methods.md has the symbols."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stage:
    """One resolution of the coarse-to-fine fit."""

    coarse: bool
    """Whether its images have pixels of twice the size."""
    control_mm: float
    control_z_mm: float
    """The control points' spacing, within a slice and along z."""
    steps: int
    iterations: int = 40
    tolerance: float = 0.01
    """In each Gauss-Newton step, conjugate gradients stop at either."""


@dataclass(frozen=True)
class PartialImageSettings:
    pixel_mm: float = 2.0
    slice_mm: float = 1.5
    """The images' voxels, unless the detector's are larger."""
    sectors: int = 12
    """In half a turn. An image starts at every second one, so the number must be even."""
    window: tuple[float, ...] = (0.25, 0.75, 0.75, 0.25)
    """The weights of an image's sectors. Every second one sums to 1, so all views count alike."""
    axial_window: tuple[float, ...] = (1.0, 1.0)
    """Shorter, since an axial scan shows acceleration only in how the pairs differ, and most in
    those nearest to the ends of its turn."""
    shading_pixels: float = 3.0
    """The Gaussian width of the shading that is removed, as conjugate images do not share it."""


@dataclass(frozen=True)
class DataTermSettings:
    air_hu: int = -700
    margin_mm: float = 10.0
    """Pixels count if, in any slice, they are this near to anything denser than `air_hu`."""
    cell_mm: float = 6.0
    """Within a cell, a small change of the motion counts as uniform."""
    huber_threshold: float = 2.0
    """In standard deviations of the median cell's residual. Larger residuals count linearly."""
    least_variance: float = 0.25
    """HU squared. Noise-free input would otherwise switch every penalty off."""


@dataclass(frozen=True)
class SlopePenaltySettings:
    """For the penalty on the slopes of the velocity, in mm a turn, and of the acceleration."""

    weight: float = 60.0
    """The regularisation weight, per mm³, in units of the residual's variance."""
    acceleration_factor: float = 1.0
    """The weight of the acceleration's slopes within a slice, relative to the velocity's."""
    sliding_strain: float = 0.02
    """Shear in a turn beyond this costs only linearly, so the lungs can slide along the ribs."""
    z_factor: float = 2.5
    """The weight of slopes along z, relative to those within a slice. The motion at any one moment
    changes little along z."""
    z_acceleration_factor: float = 0.003
    """A factor on that for the acceleration, which does differ between slices passed at other
    times."""


@dataclass(frozen=True)
class ReconstructionSettings:
    """For the motion-compensated FBP."""

    arc_degrees: float = 11.25
    """Voxels are placed exactly this far apart, and between by straight lines. Those follow their
    height in a 40 mm beam to 0.04 mm."""
    room_to_move: float = 0.25
    """In half-heights of the detector: how much further a moving voxel looks for its views."""
    row_shares: tuple[float, float] = (0.95, 1.0)
    """A view's weight is that of the farther of two rows: these shares of the way from the middle
    to where it sees the moved voxel, and the unmoved one. So a slight motion changes no weight."""
    shading_pixel_mm: float = 3.0
    shading_slice_mm: float = 1.5
    shading_wedges: int = 9
    """The voxels in which the method's own shading is predicted, and the directions in half a
    turn. With no wedges, the shading stays."""


AS_FIRST_RELEASED = ReconstructionSettings(row_shares=(1.0, 0.0), shading_wedges=0)


@dataclass(frozen=True)
class UngatedSettings:
    stages: tuple[Stage, ...] = (
        Stage(coarse=True, control_mm=32, control_z_mm=24, steps=3),
        Stage(coarse=True, control_mm=16, control_z_mm=18, steps=2),
        Stage(coarse=False, control_mm=10, control_z_mm=18, steps=3),
    )
    images: PartialImageSettings = PartialImageSettings()
    data_term: DataTermSettings = DataTermSettings()
    regulariser: SlopePenaltySettings = SlopePenaltySettings()
    reconstruction: ReconstructionSettings = ReconstructionSettings()
