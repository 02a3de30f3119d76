"""DICOM image series."""
