"""Tests that go beyond one term of a fit: discovery sets, joint tests, and the marginal scan."""
