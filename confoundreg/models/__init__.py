"""The three models, which users build and fit."""
