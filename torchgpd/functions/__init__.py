"""Covariances and their closed-form derivatives, on plain tensors. Internal to torchgpd."""
