"""Running kernels on distributed vectors. `engine` is the way in; `wavefront` is Figure 7."""
