"""The linear model's steps for one response: the initial lasso, debiasing and prediction."""
