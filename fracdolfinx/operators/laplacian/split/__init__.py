"""The integral fractional Laplacian on simplices: a sparse near field and a gridded far one."""
