"""Images and displacement fields in MetaImage, NIfTI and NRRD files."""
