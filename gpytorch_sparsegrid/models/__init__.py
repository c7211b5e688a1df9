"""The GPyTorch layer: kernels, the likelihood, prediction and the ready-made model."""
