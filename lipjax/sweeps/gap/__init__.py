"""One cell: the gap of one policy at one N, however it is measured."""
