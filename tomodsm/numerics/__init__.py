"""Machinery that knows nothing of tomography: compilation, SIMD, FFTs, threads and memory."""
