"""The elements that describe a view. Private ones have fixed numbers, whatever their creator."""

from typing import NamedTuple


class Element(NamedTuple):
    tag: int
    vr: str
    meaning: str
    multiplicity: int = 1

    def __str__(self) -> str:
        return f"({self.tag >> 16:04X},{self.tag & 0xFFFF:04X}), {self.meaning}"


BINARY = {"FL": "<f4", "US": "<u2"}

PATIENT = Element(0x00100020, "LO", "the patient's ID")
POSITION = Element(0x00185100, "CS", "the patient's position")
SERIES = Element(0x0020000E, "UI", "the series")
NUMBER = Element(0x00200013, "IS", "the view's number")
STORED_ROWS = Element(0x00280010, "US", "the stored rows")
STORED_COLUMNS = Element(0x00280011, "US", "the stored columns")
BITS = Element(0x00280100, "US", "the bits of a pixel")
SIGNED = Element(0x00280103, "US", "the pixel representation")
INTERCEPT = Element(0x00281052, "DS", "the rescale intercept")
SLOPE = Element(0x00281053, "DS", "the rescale slope")
COLUMN_PITCH = Element(0x70291002, "FL", "the width of a detector column")
ROW_PITCH = Element(0x70291006, "FL", "the width of a detector row")
SHAPE = Element(0x7029100B, "CS", "the detector's shape")
ROWS = Element(0x70291010, "US", "the number of detector rows")
COLUMNS = Element(0x70291011, "US", "the number of detector columns")
ANGLE = Element(0x70311001, "FL", "the focal centre's angle")
HEIGHT = Element(0x70311002, "FL", "the focal centre's z")
RADIUS = Element(0x70311003, "FL", "the focal centre's radius")
DISTANCE = Element(0x70311031, "FL", "the distance from focal centre to detector")
CENTRE = Element(0x70311033, "FL", "the detector's central element", 2)
SHIFTS = (
    Element(0x7033100B, "FL", "the focal spot's shift in angle"),
    Element(0x7033100C, "FL", "the focal spot's shift in z"),
    Element(0x7033100D, "FL", "the focal spot's shift in radius"),
)
SHIFTS_2016 = (
    SHIFTS[1]._replace(meaning=SHIFTS[0].meaning),
    SHIFTS[0]._replace(meaning=SHIFTS[1].meaning),
    SHIFTS[2],
)
"""The edition of the 2016 Low Dose CT Grand Challenge has the first two the other way round."""
SPOT_MODE = Element(0x7033100E, "CS", "the flying focal spot's mode")
VIEWS_A_TURN = Element(0x70331013, "US", "the views in a turn")
SPECTRA = Element(0x70331061, "US", "the number of spectra")
SPECTRUM = Element(0x70331063, "US", "the view's spectrum")
TIME = Element(0x70331067, "FL", "the view's time")
SCAN_TYPE = Element(0x70371009, "CS", "the type of scan")
BEAM = Element(0x7037100A, "CS", "the beam's geometry")
LOGGED = Element(0x70391009, "CS", "whether the logarithm was taken")
WATER = Element(0x70411001, "DS", "water's attenuation")
WATER_2016 = Element(0x00180061, "DS", "water's attenuation")

OF_THE_SCAN = (
    *(PATIENT, SERIES, POSITION, STORED_ROWS, STORED_COLUMNS, BITS, SIGNED, COLUMN_PITCH),
    *(ROW_PITCH, SHAPE, ROWS, COLUMNS, RADIUS, DISTANCE, SPOT_MODE, SPECTRA, BEAM, LOGGED, WATER),
    WATER_2016,
)
"""Alike in all its files."""
OF_A_VIEW = (NUMBER, INTERCEPT, SLOPE, ANGLE, HEIGHT, CENTRE, *SHIFTS, TIME)
