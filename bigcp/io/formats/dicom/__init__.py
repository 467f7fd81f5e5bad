"""DICOM: a folder of one file a slice, or a file of many frames. pydicom parses and decodes."""
