"""Displacement fields, against closed forms and as other programs apply them."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from dicom_files import tool
from motions import as_ungated
from planning_cases import (
    CONTROL_GRID,
    GRID,
    MIDDLE,
    affine_motion,
    as_registration,
    bent_motion,
    from_reference,
    places_of,
    run,
    state_at,
    to_reference,
    with_fields,
)

from fourdct import DataError, Image, OptionError, displacement_field, read, write, write_field
from fourdct.motion.warp import Reference, render

PLACES = places_of(GRID)
INNER = GRID.resized((40, 36, 30), (0.9, 0.9, 1.0))
UNITS_A_MM = 100


def vectors_of(field):
    return np.moveaxis(field.vectors, 0, -1)


@pytest.mark.parametrize(
    ("fixed", "moving", "start", "end"),
    [
        ("50%", "10", state_at(50), state_at(10)),
        ("deepest", "mid-position", state_at(0, 1.6), np.zeros(2)),
        ("mid-position", "phase 50 at z=-80 mm", np.zeros(2), state_at(50, 1.6)),
        ("12.5%", "100%", state_at(12.5), state_at(0)),
    ],
)
def test_vectors_lead_from_the_fixed_state_to_the_moving_one(fixed, moving, start, end):
    field, places = displacement_field(affine_motion(), fixed, moving, INNER), places_of(INNER)
    true = from_reference(to_reference(places, start), end) - places
    assert np.abs(vectors_of(field) - true).max() < 0.03
    slopes = from_reference(to_reference(np.eye(4, 3), start), end)
    assert np.abs(field.jacobian - np.linalg.det(slopes[:3] - slopes[3])).max() < 0.03
    assert field.known.all() and not field.folded.any()


def as_itk(voxels, grid):
    image = sitk.GetImageFromArray(np.float32(voxels))
    image.SetOrigin(grid.origin), image.SetSpacing(grid.spacing)
    return image


def by_simpleitk(moving, field, folder):
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(field, sitk.sitkVectorFloat64))
    return sitk.Resample(moving, sitk.ReadImage(field), transform, sitk.sitkLinear)


def by_plastimatch(moving, field, folder):
    sitk.WriteImage(moving, folder / "moving.mha")
    files = "--input", folder / "moving.mha", "--xf", field, "--output-img", folder / "out.mha"
    tool("plastimatch", "warp", *files)
    return sitk.ReadImage(folder / "out.mha")


@pytest.mark.parametrize("apply", [by_simpleitk, by_plastimatch])
def test_other_programs_warp_as_fourdct_does(apply, tmp_path):
    """Each image shows one coordinate of the reference, so a difference is a distance."""
    motion, wide = bent_motion(), GRID.resized((40, 40, 40), (4, 4, 4))
    around = GRID.resized((90, 80, 90), (0.8, 0.8, 0.8))
    write_field(displacement_field(motion, "40%", "0%", INNER), tmp_path / "f.mha")
    misses = []
    for axis in range(3):
        ramp = Reference(
            np.float32(UNITS_A_MM * (places_of(wide) - MIDDLE)[..., axis] + 9000), wide
        )
        moving = render(ramp, motion.deformation, motion.representative_breath[[0]], around)[0]
        fixed = render(ramp, motion.deformation, motion.representative_breath[[40]], INNER)[0]
        warped = sitk.GetArrayFromImage(apply(as_itk(moving, around), tmp_path / "f.mha", tmp_path))
        misses.append((warped - fixed) / UNITS_A_MM)
    assert np.linalg.norm(misses, axis=0).max() < 0.1


def test_folds_are_found_whichever_state_has_them(tmp_path, caplog):
    fields = np.zeros((2, 3, *CONTROL_GRID.shape))
    fields[0, 0, 4, 4, 3:5] = 45, -45
    motion = with_fields(affine_motion(), fields)
    field = displacement_field(motion, "0%", "mid-position")
    write_field(field, tmp_path / "f.mha")
    itk = sitk.ReadImage(tmp_path / "f.mha")
    true = sitk.GetArrayFromImage(sitk.DisplacementFieldJacobianDeterminant(itk))
    assert field.jacobian[1:-1, 1:-1, 1:-1] == pytest.approx(true[1:-1, 1:-1, 1:-1], abs=1e-4)
    assert f"folds at {(true <= 0).sum()} voxels" in caplog.text and true.min() < 0
    assert f'"folded_voxels": {(true <= 0).sum()}' in itk.GetMetaData("fourdct_000")
    # The way back jumps over the fold, with a Jacobian that need not show it.
    back = displacement_field(motion, "mid-position", "0%")
    assert back.folded.any() and np.linalg.norm(PLACES[back.folded] - MIDDLE, axis=1).max() < 25


def test_a_registration_is_known_only_in_its_region(caplog):
    region = GRID.box
    region[2] = -120, -95
    hold = Image(np.zeros((1, *GRID.shape), np.int16), GRID)
    motion = as_registration(affine_motion(), hold, region)
    field = displacement_field(motion, "0%", "reference")
    assert field.known.all() and field.grid.size[2] == 11 and not caplog.text
    true = to_reference(places_of(field.grid), motion.representative_breath[0]) - places_of(
        field.grid
    )
    assert np.abs(vectors_of(field) - true).max() < 1e-3
    field = displacement_field(motion, "reference", "0%")
    ends = from_reference(PLACES, motion.representative_breath[0])
    assert np.abs(vectors_of(field) + PLACES - ends)[field.known].max() < 0.03
    assert field.known[12:20, 9:-9, 9:-9].all() and not field.known[ends[..., 2] < -120.1].any()
    assert not vectors_of(field)[~field.known].any() and "known only" in caplog.text


def test_the_command_writes_npz_and_refuses_what_it_would_ignore(tmp_path):
    write(affine_motion(), tmp_path / "m.npz")
    start = "field", tmp_path / "m.npz", "--fixed", "0%", "--moving", "mid-position"
    assert "nothing folds" in run(*start, "--spacing", "5", "-o", tmp_path / "f.npz")
    found = read(tmp_path / "f.npz")
    places = places_of(found.grid)
    true = to_reference(places, state_at(0)) - places
    assert np.moveaxis(found.vectors, 0, -1) == pytest.approx(true, abs=1e-3)
    assert (found.fixed, found.moving) == ("0%", "mid-position") and found.known.all()
    assert "--ct" in run(*start, "-o", tmp_path / "f.dcm", code=2)
    assert "--ct" in run(*start, "--ct", tmp_path, "-o", tmp_path / "f.mha", code=2)
    assert "ending" in run(*start, "-o", tmp_path / "f.nrrd", code=2)
    assert "also an input" in run(*start, "-o", tmp_path / "m.npz", code=1)


def test_impossible_fields_are_refused():
    motion = affine_motion()
    with pytest.raises(DataError, match="ungated"):
        displacement_field(as_ungated(motion), "0%", "50%")
    with pytest.raises(OptionError, match="two states"):
        displacement_field(motion, "0%", "100%")
    with pytest.raises(DataError, match="wholly outside"):
        displacement_field(motion, "0%", "50%", replace(GRID, origin=(500, 0, 0)))
    with pytest.raises(DataError, match="memory"):
        displacement_field(motion, "0%", "50%", GRID.resized(spacing=(0.002, 0.002, 0.002)))
