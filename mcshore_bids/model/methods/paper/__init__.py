"""MC-SHORE as published: a T1 spectrum from b = 0, then a sparse fit by ADMM."""
