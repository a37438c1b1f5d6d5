"""Maps: sampled functions that expressions may call, from arrays, images and files."""
