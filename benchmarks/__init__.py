"""Time, memory and accuracy of qrgap, beside its peers and its targets."""
