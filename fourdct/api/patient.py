"""Ties a motion to the patient's DICOM. It holds no tags itself, so its scan must tell them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fourdct.data import Image, Motion, ProjectionScan, Scan, Structure
from fourdct.data.structures import REFERENCE
from fourdct.errors import DataError, OptionError
from fourdct.io.dicom.structure_set import read_structures
from fourdct.io.dicom.study import Study, read_study
from fourdct.io.inputs import format_of, opened
from fourdct.io.linked import read_linked_reference, read_linked_scan
from fourdct.motion.stack import is_linked
from fourdct.progress import log
from fourdct.scan_settings import ImageOptions

Place = str | Path
FRAME, STUDY = "FrameOfReferenceUID", "StudyInstanceUID"


@dataclass(eq=False)
class Patient:
    """Nothing is read until it is needed."""

    motion: Motion
    ct: Place | Sequence[Place] = ()
    """Series that structures were drawn on, or that output is to refer to."""
    moved_scan: Place | None = None
    moved_reference: Place | None = None
    options: Callable[[str], ImageOptions] = lambda role: ImageOptions(role=role)
    fitted: tuple[str, ...] | None = None
    """The motion's history as it was read, if a command has since added itself."""

    def __post_init__(self) -> None:
        if self.moved_reference is not None and self.motion.registration is None:
            raise OptionError("--reference is for a motion from register-2d3d")

    @cached_property
    def scan(self) -> Scan:
        motion = self.motion
        found = read_linked_scan(motion, self.moved_scan, options=self.options("scan"))
        if not motion.scan.has_views and (
            isinstance(found, ProjectionScan) or not is_linked(motion.scan, found, motion.grid)
        ):
            raise self._is_another(found, "scan")
        return found

    @cached_property
    def reference(self) -> Image | None:
        if (own := self.motion.registration) is None:
            return None
        found = read_linked_reference(self.motion, self.moved_reference, self.options("reference"))
        if not is_linked(own.reference, found, own.grid):
            raise self._is_another(found, "reference")
        return found

    def _is_another(self, found: Scan, role: str) -> DataError:
        return DataError(
            f"{found.source.name}: is not the {role} that {self.motion.source.name} was fitted to, "
            f"or has changed since; point --{role} at that"
        )

    @cached_property
    def study(self) -> Study:
        study = read_study(self.ct, self.scan, self.reference, series=self.options("ct"))
        fitted = self.motion.source.history if self.fitted is None else self.fitted
        for volume in (each for each in study.volumes if each.state != REFERENCE):
            # Its history and the motion's agree as far as both go, if it is the scan or made of it.
            if any(a != b for a, b in zip(volume.history, fitted, strict=False)):
                log.warning(
                    "%s: was not made from %s, so the result may not fit it",
                    *(study.name, self.motion.source.name),
                )
                break
        return study

    def structures(self, given: Place, rois: Sequence[str | None]) -> list[Structure]:
        """As `read_structures`, each with its state, and in the scan's frame of reference."""
        return read_structures(given, rois, self.study)

    def check_frame(self, image: Image, state: str) -> None:
        """Refuses DICOM that is in another frame of reference than that state of the motion."""
        if not (frame := _tag(image, FRAME)):
            return
        owner = self._owner(state)
        if not (own := _tag(owner, FRAME)):
            log.warning(
                "%s: has no DICOM frame of reference, so nothing shows that %s belongs to it",
                *(owner.source.name, image.source.name),
            )
        elif frame != own:
            raise DataError(
                f"{image.source.name}: is in another frame of reference than {owner.source.name}, "
                "so its places mean nothing there; copy it onto that scan in the planning system"
            )

    def is_as_scanned(self, image: Image) -> bool:
        """Whether DICOM holds phases of the motion's own sorted scan."""
        if not (image.source.dicom and image.phases) or self.motion.phases is None:
            return False
        if not (isinstance(scan := self.scan, Image) and scan.phases):
            return False
        own = dict(zip(scan.phases, scan.voxels, strict=True))
        pairs = zip(image.phases, image.voxels, strict=True)
        return all(phase in own and np.array_equal(own[phase], volume) for phase, volume in pairs)

    def in_frame_of(self, image: Image, state: str) -> Image:
        """A registration's reference may have a frame of reference, and a study, of its own."""
        if self.motion.registration is None or (context := image.source.dicom) is None:
            return image
        values = {key: value for key, value in context.values.items() if key != FRAME}
        values |= {key: uid for key in (FRAME, STUDY) if (uid := _tag(self._owner(state), key))}
        return replace(image, source=replace(image.source, dicom=replace(context, values=values)))

    def _owner(self, state: str) -> Scan:
        return (state == REFERENCE and self.reference) or self.scan


def study_if_dicom(images: Place, options: ImageOptions | None = None) -> Study | None:
    if not Path(images).exists():
        return None
    with opened(images) as (content, source):
        is_series = format_of(content, source.name) == "DICOM"
    return read_study(images, series=options) if is_series else None


def _tag(thing: Scan, keyword: str) -> str:
    return thing.source.dicom.values.get(keyword, "") if thing.source.dicom else ""
