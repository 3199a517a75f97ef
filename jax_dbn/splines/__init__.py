"""The network, its basis, and meshes."""
