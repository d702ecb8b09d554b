"""One Fourier pattern of more than a few points: an extended object, or a crystal."""
