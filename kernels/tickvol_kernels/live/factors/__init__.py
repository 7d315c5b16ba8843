"""The Gaussian filter: log-variance as a sum of factors, whose parameters the later filters borrow."""
