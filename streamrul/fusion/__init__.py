"""From several members' distributions to one: weights, bias, pooling, calibration."""
