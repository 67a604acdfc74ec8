name: tomodsm
display_name: tomodsm
contributions:
  commands:
    - id: tomodsm.read
      title: Open a scan or a volume
      python_name: tomodsm.viewer.reader:get_reader
    - id: tomodsm.panel
      title: Reconstruct a scan
      python_name: tomodsm.viewer.panel:Panel
  readers:
    - command: tomodsm.read
      # napari asks which reader to use for any name that two claim, so TIFF, PNG, .npy and folders are left to it.
      filename_patterns:
        ["*.h5", "*.hdf5", "*.nxs", "*.nx", "*.mrc", "*.mrcs", "*.st", "*.ali", "*.txrm", "*.pca", "*.xtekct", "*.log"]
  widgets:
    - command: tomodsm.panel
      display_name: Reconstruct
