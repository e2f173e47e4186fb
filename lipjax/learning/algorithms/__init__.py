"""The learners. Each file ends in a `Learner`."""
