"""GE raw data: RDF9 files of the SIGNA PET/MR and Discovery MI. No file from a real scanner has been tried."""
