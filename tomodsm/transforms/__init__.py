"""The paper's other transforms, through the same probe, filter and normalisation."""
