"""The verdict: seven checks, the error budget, and the message that explains them."""
