"""What a GPyTorch user imports: the kernels, the likelihood, and the prediction strategy behind them."""
