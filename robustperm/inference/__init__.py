"""Critical values, confidence intervals and other inference that follows from one test."""
