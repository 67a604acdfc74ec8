"""Machinery that knows nothing of tomography: compilation, SIMD, FFTs, threads and memory.

Lanes are plain LLVM vectors: one register with AVX-512, two with AVX2, and four with SSE2 or NEON. Kernels avoid
gathers and shuffles across registers, which are slow without AVX-512. Only `lookups.looked_up` names an instruction.
The tests also compile the FFT and the cone's projector for AVX2, and for no AVX at all. No ARM processor was tried.
"""
