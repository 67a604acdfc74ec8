"""The method: `image = B[w (k * g)] / B[w (k * R1)]` inside the domain. See `index`."""
