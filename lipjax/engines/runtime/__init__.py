"""Many steps of many replicates: the loop, its batches and the devices."""
