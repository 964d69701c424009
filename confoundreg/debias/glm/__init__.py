"""The steps of the logistic and Poisson models, which end in a weighted linear fit."""
