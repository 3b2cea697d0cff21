"""From a clean record to a state-space model with noise covariances."""
