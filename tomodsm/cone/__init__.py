"""A volume from a cone beam. Detector rows are read a few at a time, so the scan need not fit in memory."""
