"""The relaxation under a horizon or a discount: a linear programme over the steps."""
