"""The estimators, which refine the candidates of one search into fits and give its answer."""
