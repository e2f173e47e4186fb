"""Policies for models with costs, which give each arm one of several actions within the budgets."""
